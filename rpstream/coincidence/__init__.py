"""From tables of triggers to candidates. docs/network.md has the formulas, and the order in which they are used."""
