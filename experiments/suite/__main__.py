"""`python -m experiments.suite`. The code is in `studies`, which worker processes can import."""

from experiments.suite.studies import main

if __name__ == "__main__":
    main()
