"""`python -m dacbf_gym`, the same as `dacbf`."""

from dacbf_gym.cli import main

if __name__ == "__main__":
    main()
