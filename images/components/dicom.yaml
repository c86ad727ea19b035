name: dicom
summary: For the services that speak DICOM, and for the site's key.
python:
  - pycryptodome==4.8.0
  - pydicom==3.0.2
  - pynetdicom==3.0.4
# The test suites hold private keys, which no image may.
prune: [Crypto/SelfTest, pynetdicom/tests, pydicom/data/test_files]
