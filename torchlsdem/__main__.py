"""`python -m torchlsdem`, which is also how torchrun starts it."""

from torchlsdem.cli.app import main

if __name__ == "__main__":
    main()
