# The centre here, and each hospital on a host where you have sudo. Put in your own names.
vo: on-hosts
centre:
  relay: {address: centre.example.org, tunnel_port: 8443}    # the one port that the hosts dial
sites:
  peset:
    target: {kind: ssh, host: imaging.peset.example, user: ops}
  clinic:
    target: {kind: ssh, host: imaging.clinic.example, user: ops, key_file: ~/.ssh/id_ed25519}
