"""Methods are pure state machines: ask for one evaluation, take its answer, decide."""
