"""Three hospitals and a centre as four QEMU guests, beside the same VO as local processes."""

from tesela.targets.kvm.qemu import why_no_kvm
from timing import Stopwatch, scratch, tesela

INVENTORY = """
vo: bench
target: {target}
centre: {{relay: {{address: 127.0.0.1}}}}
sites: [peset, la-fe, clinic]
"""

watch = Stopwatch()
tesela("image", "build", "--vm")
for name, target in (
    ("local", "local"),
    ("guests", "{kind: kvm, isolated: true, cores: 1}"),
):
    with scratch() as folder:
        (file := folder / "vo.yaml").write_text(INVENTORY.format(target=target))
        for work, command in (
            ("up, from nothing to checked", ("up", file)),
            ("up with nothing to do", ("up", file)),
            ("check", ("check",)),
            ("down", ("down",)),
        ):
            with watch.timing(f"{name}: {work}"):
                tesela(*command)
            print(f"{name}: {work}: {watch.seconds[f'{name}: {work}'][0]:.0f} s", flush=True)
print(f"Software emulation: {why_no_kvm()}." if why_no_kvm() else "KVM.")
watch.report("local: up, from nothing to checked")
