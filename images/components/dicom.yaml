name: dicom
summary: For the services that speak DICOM, decode pixels and reach archives, and for the site's key.
python:
  - asn1crypto==1.5.1
  - blake3==1.0.12
  - numpy==2.4.6
  - pg8000==1.31.8
  - pillow==13.0.0
  - pycryptodome==4.8.0
  - pydicom==3.0.2
  - pynetdicom==3.0.4
  - python-dateutil==4.0.0
  - python-gdcm==3.2.6
  - scramp==1.5.0
  - SQLAlchemy==2.1.10
  - tzdata==2026.6
# The test suites hold private keys, which no image may.
prune: [Crypto/SelfTest, pynetdicom/tests, pydicom/data/test_files]
