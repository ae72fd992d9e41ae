"""The base class of all settings, and the kinds of field that they share."""

from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    SkipValidation,
    model_validator,
)

from rain.support.errors import unknown_name_error

#: A name that may carry a user's object (see `user_code.Live`). Validating it as text would drop
#: the object.
Reference = Annotated[str, SkipValidation, PlainSerializer(str, return_type=str)]


class Settings(BaseModel):
    """The base of all settings. They are checked when they are made, and cannot change after."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        """Refuse a misspelt key, and true or false where pydantic would read it as 1 or 0."""
        if not isinstance(given, dict):
            return given
        for key, value in given.items():
            if key not in cls.model_fields:
                if cls.model_config["extra"] == "allow":
                    continue
                raise unknown_name_error("key", key, cls.model_fields)
            if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                raise ValueError(f"'{key}' is not a true/false setting. See --help.")
        return given


def number_field(default: float | None, description: str, **limits: Any) -> Any:
    """Return the field of a number. `limits` are pydantic's: gt, ge, lt and le."""
    return Field(default, description=description, **limits)


def learning_rate_field(default: float, learner: str) -> Any:
    """Return the field of a learning rate, which is the step size of the Adam optimiser."""
    description = f"how far each update moves {learner} (the step size of the Adam optimiser)"
    return number_field(default, description, gt=0, le=1)


def count_field(default: int, description: str, most: int = 10**9) -> Any:
    """Return the field of a whole number from 1 to `most`."""
    return number_field(default, description, ge=1, le=most)
