name: runtime
summary: What each of Tesela's services needs.
python:
  - aiohappyeyeballs==2.7.1
  - aiohttp==3.14.5
  - aiosignal==1.4.0
  - annotated-types==0.8.0
  - attrs==26.1.0
  - cffi==2.1.1
  - cryptography==51.0.1
  - frozenlist==1.8.0
  - idna==3.22
  - multidict==7.2.1
  - prometheus_client==0.27.0
  - propcache==0.5.4
  - pycparser==3.12
  - pydantic==2.14.4
  - pydantic_core==2.50.5
  - PyJWT==2.15.1
  - typing_extensions==4.16.0
  - typing-inspection==0.4.5
  - yarl==1.25.1
strip: [aiohttp/*.so, cryptography/*.so, frozenlist/*.so, multidict/*.so, propcache/*.so]
