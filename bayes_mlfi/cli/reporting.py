from bayes_mlfi.cli.options import Commands


def register(commands: Commands) -> None:
    pass
