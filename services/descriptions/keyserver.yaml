name: keyserver
summary: Holds shares of the keys of sites.
scope: everywhere
role: key-holder
module: tesela_services.keyserver
software: [runtime]
ports:
  https: {protocol: https}
volumes: [data]
needs: [registry]
resources: {memory_mb: 256}
