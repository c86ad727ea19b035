name: dicom
summary: For the services that speak DICOM, decode pixels and reach archives, and for the site's key.
python:
  - blake3==1.0.12
  - numpy==2.4.6
  - pillow==13.0.0
  - pycryptodome==4.8.0
  - pydicom==3.0.2
  - pynetdicom==3.0.4
  - python-gdcm==3.2.6
  - SQLAlchemy==2.1.10
  - tzdata==2026.6
prune:
  # Test suites, some with private keys, which no image may hold.
  - "*/tests"
  - Crypto/SelfTest
  - pydicom/data/test_files
  - sqlalchemy/testing
  # Of pycryptodome, only Shamir's secret sharing is used.
  - Crypto/Cipher
  - Crypto/Hash
  - Crypto/Math
  - Crypto/PublicKey
  # GDCM's programs and their data, and the two other names under which it has each library.
  - _gdcm/XML
  - _gdcm/gdcm[acdgiprtx]*
  - _gdcm/gdcmsc*
  - _gdcm/lib*.so
  - _gdcm/lib*.so.*.*.*
  # SQLAlchemy has each of these in Python too.
  - sqlalchemy/*_cy.*.so
  # No picture is AVIF, and no text is drawn.
  - PIL/_avif.*
  - PIL/_imagingft.*
  - pillow.libs/libavif*
  - pillow.libs/libfreetype*
  - pillow.libs/libharfbuzz*
  # Nothing else that a service loads imports these.
  - sqlalchemy/orm
  - pydicom/sr
  - pynetdicom/apps
  - numpy/distutils
  - numpy/f2py
  - numpy/random
  - numpy/testing
  - numpy/_core/_simd.*
  - "*.pyi"
strip: [Crypto/*.so]
