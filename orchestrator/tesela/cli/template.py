"""The templates of a VO."""

from tesela_services.contract.reports.templates import Template


def vo_templates(vo: str | None) -> list[Template]:
    return []
