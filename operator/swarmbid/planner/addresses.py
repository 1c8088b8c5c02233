"""Finds the host names in a setting or a configuration file.

A word counts where its form marks it as an address: in a URL, before a port, or with a cluster's DNS suffix.
A bare word such as `wordpress` may as well be a user or a database, so the name of its setting decides.
"""

import re
from collections.abc import Iterator

_HOST = r"[a-z0-9][a-z0-9.-]{0,252}"
_HOST_AND_PORT = rf"{_HOST}(?::[0-9]{{1,5}})?"
_END = r"(?![a-z0-9_.-])"
_FORMS = re.compile(
    # A URL's authority, with any user before it, and any more hosts after commas.
    rf"(?:://|@//)(?:[^\s/@]{{0,256}}@)?(?P<authority>{_HOST_AND_PORT}(?:,{_HOST_AND_PORT}){{0,32}})"
    rf"|dns:///(?P<target>{_HOST})"
    # The port may be a variable that is not known here.
    rf"|(?<![a-z0-9_./-])(?P<host>{_HOST}):(?:[0-9]{{2,5}}(?![0-9a-z.-])|[$][({{a-z_])"
    rf"|(?<![a-z0-9_./-])(?P<dns>[a-z0-9][a-z0-9.-]{{0,190}}\.svc)(?:\.{_HOST})?{_END}"
)
_SETTING = re.compile(
    r"(?<![a-z0-9_.-])(?P<name>data source|[a-z0-9_.-]{1,128})[\"']?(?:[ \t]{0,8}[=:][ \t]{0,8}|[ \t]{1,8})"
    rf"(?=\[?[\"']?(?P<value>{_HOST}(?:[\"']?, ?[\"']?{_HOST}){{0,32}})"
    rf"(?:[\"',;\]/]|[ \t]{{0,8}}(?:$|[#}}-])|[ \t]\w{{1,32}}=))",
    re.MULTILINE,
)
_ADDRESS_WORDS = re.compile(
    r"(?:host|hostname|addr|address|addresse|server|endpoint|url|uri|broker|upstream|backend|target|service|svc"
    r"|seed|peer|node|master|primary|dsn|data.?source|^-h)s?(?:[_.-]name)?$"
)
# These name a program itself, or where it listens.
_NOT_ADDRESS_WORDS = re.compile(
    r"(?:^|[_.-])(?:service[_.-]name|(?:dd|otel)_service|node[_.-]name)$|listen|bind"
)
_OTHER_WORDS = re.compile(
    r"(?:user|name|pass|password|database|_db|schema|index|type|kind|driver|engine|dialect|vendor|adapter|client"
    r"|connection|mode|exporter|provider|profile|active|role|label|tag|group|topic|queue|prefix|key|id|tier|app"
    r"|component|scheme|protocol|format|namespace|env|environment|dir|path|bucket|version|level|secret|token)s?$"
)
_SERVICE_VARIABLE = re.compile(r"[$][({]?([a-z][a-z0-9_]{0,62})_service_host\b")


def hosts_in(text: str) -> Iterator[str]:
    """In lower case. A host may be given twice."""
    text = text.lower()
    for found in _FORMS.finditer(text):
        for address in found[found.lastgroup or 0].split(","):
            yield address.partition(":")[0].rstrip(".")
    for found in _SETTING.finditer(text):
        words, is_address = re.findall(_HOST, found["value"]), _names_an_address(found["name"])
        yield from (each.rstrip(".") for each in words if is_address or "." in each)
    yield from (name.replace("_", "-") for name in _SERVICE_VARIABLE.findall(text))


def hosts_in_variable(name: str, value: str) -> Iterator[str]:
    """A variable that holds just one word is taken for an address, unless its name says otherwise."""
    yield from hosts_in(f"{name}={value}")
    name, value = name.lower(), value.strip().lower()
    if re.fullmatch(_HOST, value) and not (_OTHER_WORDS.search(name) or _NOT_ADDRESS_WORDS.search(name)):
        yield value


def _names_an_address(name: str) -> bool:
    return bool(_ADDRESS_WORDS.search(name)) and not _NOT_ADDRESS_WORDS.search(name)
