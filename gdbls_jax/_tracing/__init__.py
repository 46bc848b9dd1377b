"""The user's functions as jaxprs: traced, compared with earlier ones, and analysed."""
