from planned import desire


def test_the_services_that_every_site_dials_get_more_memory_in_steps():
    def memory(sites):
        joined = {f"s{number}": {"target": "joined"} for number in range(sites)}
        desired = desire({"centre": {"relay": {"address": "centre.example"}}, "sites": joined})
        centre = (desired.central(role) for role in ("authority", "relay", "gateway"))
        return [one.description.resources.memory_mb for one in centre]

    assert memory(1) == memory(400) == [256, 1024, 1024]
    assert memory(1000) == [768, 3072, 1024]
