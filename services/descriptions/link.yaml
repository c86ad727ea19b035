name: link
summary: Dials the centre, and keeps its site reachable over that connection.
scope: site
only_with_links: true
role: link
module: tesela_services.link
software: [runtime, tunnel]
ports:
  https: {protocol: https, offered: machine}
  out: {protocol: tcp, offered: machine}
needs: [registry, relay]
health: {start_seconds: 180}
resources: {memory_mb: 512}
