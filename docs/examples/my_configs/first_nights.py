from hypnotorch.data import Night, Source


class FirstNights(Source):
    """Each subject's first night, in a folder with Sleep-EDF's names."""

    pattern: str  # Every field is a key under `data`.

    def find(self) -> list[Night]:
        return [
            Night(
                name=path.name[:8],
                subject=path.name[3:5],
                path=path,
                hypnograms=tuple(path.parent.glob(f"{path.name[:6]}*-Hypnogram.edf")),
            )
            for path in sorted(self.root.rglob(self.pattern))
        ]
