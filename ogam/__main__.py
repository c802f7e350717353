"""`python -m ogam` is the `ogam` command."""

from ogam._pipeline.__main__ import main

if __name__ == "__main__":
    main()
