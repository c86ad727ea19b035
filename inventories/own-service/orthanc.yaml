# Debian's Orthanc (apt install orthanc) as a web page for uploading files. Its "send to modality"
# button passes them on to the site's storage. Orthanc keeps its own copy, unencrypted.
name: orthanc
summary: An upload page that sends to the site's storage.
scope: site
packages: [orthanc]      # for its image, on the docker target
command: [Orthanc, orthanc.json]
ports:
  http: {protocol: http}
volumes: [db]
needs: [storage]
settings: {title: Orthanc}
health: {port: http, path: /system}
files:
  # Orthanc binds every address, so RemoteAccessAllowed is what keeps other machines out.
  # In a container every caller is remote, and the published port does that instead.
  orthanc.json: |
    {
      "Name": "${settings.title}",
      "StorageDirectory": "db",
      "IndexDirectory": "db",
      "HttpPort": ${ports.http},
      "RemoteAccessAllowed": ${contained},
      "AuthenticationEnabled": false,
      "DicomServerEnabled": false,
      "DicomModalities": {
        "storage": ["${site_title}", "${needs.storage.host}", ${needs.storage.ports.dimse}]
      }
    }
