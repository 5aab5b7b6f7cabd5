"""Tables of keys, as a study holds them, checked against a schema."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from hetsim.support.checks import shown
from hetsim.support.errors import InputError, unknown

Keys = TypeVar("Keys", bound=BaseModel)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


def parse(schema: type[Keys], data: Any, where: str) -> Keys:
    """`data` as a `schema`, or an error that names the key at fault."""
    if not isinstance(data, dict):
        raise InputError(f"{where} = {shown(data)}: give a table of keys.")
    prefix = f"{where}." if where else ""
    known = [field.alias or name for name, field in schema.model_fields.items()]
    for key in data:
        if key not in known:
            raise unknown("key", f"{prefix}{key}", known)
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        if first["type"] == "missing":
            raise InputError(f"{prefix}{key} is missing: add it.") from None
        raise InputError(f"{prefix}{key} = {shown(data[key])}: {first['msg'][0].lower()}{first['msg'][1:]}.") from None
