# The one thin layer of a service: its code, the health check and the SBOM.
# It comes last, so that a change to the code repeats only that step.
FROM ${parent}
USER 10001:10001
CMD ${command}
LABEL ${labels}
COPY tree/ /
