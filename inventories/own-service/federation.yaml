# A site that also runs a service of its own, described in orthanc.yaml beside this file.
vo: with-orthanc
sites:
  peset:
    services:
      orthanc: {title: Peset upload page}
  la-fe:
