"""`python -m torchseg_var`."""

from torchseg_var.cli import main

if __name__ == "__main__":
    main()
