"""A template as lines for people to read."""

from collections.abc import Iterator

from tesela_services.contract.reports.templates import Node, Template, When


def outline(template: Template) -> Iterator[str]:
    return _lines(template.root, 0)


def count_of(node: Node) -> str:
    return str(node.least) if node.least == node.most else f"{node.least}..{node.most or 'n'}"


def condition_of(when: When) -> str:
    if when.test == "is":
        path = "../" * when.up + "/".join(when.path)
        return f"{path} = {' | '.join(when.values)}" if when.values else f"{path} is there"
    parts = (f"({condition_of(one)})" if one.parts else condition_of(one) for one in when.parts)
    text = (" and " if when.test == "all" else " or ").join(parts)
    return f"not ({text})" if when.test == "not" else text


def _lines(node: Node, depth: int) -> Iterator[str]:
    units = dict.fromkeys(unit.value for unit in (*node.units, node.unit) if unit)
    facts = [
        node.kind + (" (0 or 1)" if node.boolean else f" in {' or '.join(units)}" * bool(units)),
        count_of(node) if depth else "",
        f"from {' or '.join(node.fields)}" if node.fields else "",
        f"when {condition_of(node.when)}" if node.when else "",
    ]
    yield f"{'  ' * depth}{node.concept}: {', '.join(filter(None, facts))}"
    yield from (f"{'  ' * depth}  = {code}" for code in node.codes)
    for child in node.children:
        yield from _lines(child, depth + 1)
