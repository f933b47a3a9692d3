"""The columns of `correlations`, and the matrices as which it prints."""

from collections.abc import Iterator

from ..._report import words
from ..._report.forms import Column, Form, Section, Shown
from ..._report.words import Labels

_COVARIANCE = Column("covariance", "covariance", dimension=2, shown=True)
_CORRELATION = Column("correlation", "correlation", shown=True, plotted=True, possible=(-1, 1))


class CorrelationForm(Form):
    """A line for each pair of outcomes and each level. All before the columns are its keys."""

    name, title, keys = "correlations", "Correlations of", ()
    columns = (
        _COVARIANCE,
        _CORRELATION,
        _COVARIANCE.beside("_se"),
        _CORRELATION.beside("_se"),
        Column("n_obs", "rows", "count"),
    )
    described_facts = ("estimator", "weighting")

    def at_a_glance(self, section: Section) -> list[list[Shown]]:
        """A matrix for each level, one under the other."""
        rows = {keys: row for keys, row in section.lines() if None not in keys}
        outcomes = list(dict.fromkeys(name for keys in rows for name in keys[:2]))

        def cell(y: str, z: str, level: str) -> Shown:
            if (y, z, level) in rows:
                return _COVARIANCE.at_a_glance(rows[y, z, level])
            return _CORRELATION.at_a_glance(rows[z, y, level]) if y != z else ("", "")

        table: list[list[Shown]] = []
        for level in dict.fromkeys(keys[2] for keys in rows):
            if table:
                table.append([("", "")] * len(table[0]))
            table.append([(words.label(name), "") for name in (level, *outcomes)])
            for y in outcomes:
                table.append([(f"  {words.label(y)}", ""), *(cell(y, z, level) for z in outcomes)])
        return table

    def explanation(self, section: Section, labels: Labels) -> str:
        """See `Form`."""
        return "The estimates describe each level's latent effects, on the rows with both outcomes."

    def remarks(self, section: Section) -> Iterator[str]:
        """See `Form`."""
        yield "Correlations are below the diagonal, and covariances above it."
        yield from super().remarks(section)

    def at_a_glance_together(self, first: Section) -> list[Column]:
        """Each by-group has its own matrices."""
        return []

    def method(self, section: Section) -> dict[str, str]:
        """See `Form`."""
        known = (name for name in self.described_facts if section.facts.get(name))
        return {words.capitalized(name): section.facts[name] for name in known}
