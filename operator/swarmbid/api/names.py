"""The labels, annotations and other names that users and their programs rely on."""

GROUP = "swarmbid.io"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"

APP_LABEL = f"{GROUP}/app"
MICROSERVICE_LABEL = f"{GROUP}/microservice"
CAPACITY_LABEL = f"{GROUP}/capacity"
STRATEGY_ANNOTATION = f"{GROUP}/strategy"
GATE = f"{GROUP}/allocation"
GATED_SINCE_LABEL = f"{GROUP}/gated-since"
HELD_ANNOTATION = f"{GROUP}/held-replicas"  # as "4 of 7"
TEMPLATE_ANNOTATION = f"{GROUP}/template"
DETACHED_ANNOTATION = f"{GROUP}/detached-from"
DIGEST_ANNOTATION = f"{GROUP}/digest"  # of what swarmbid last wrote into an object of its own
