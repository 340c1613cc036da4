"""`python -m fitting` is the `fracjax` command."""

from fitting._cli import main

if __name__ == "__main__":
    main()
