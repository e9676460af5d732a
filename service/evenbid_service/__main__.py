"""The command's entry. Its imports are inside, so that Ctrl-C during them prints no traceback."""


def main() -> None:
    try:
        from evenbid_service.cli import app

        app.main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
