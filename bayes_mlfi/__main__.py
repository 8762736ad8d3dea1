"""``python -m bayes_mlfi``."""

from bayes_mlfi.cli import program

if __name__ == "__main__":
    raise SystemExit(program())
