"""What a CGMES model states and pypowsybl does not hand on, read from the XML itself."""

import math
from collections import defaultdict
from urllib.parse import unquote_plus
from xml.parsers import expat

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.calling import one_line

LOAD_POWERS = ("EnergyConsumer.p", "EnergySource.activePower", "RotatingMachine.p")
"""The SSH file gives one of these for all that pypowsybl takes for a load or a unit."""
NEEDED_OF_UNITS = ("GeneratingUnit.minOperatingP", "GeneratingUnit.maxOperatingP", "GeneratingUnit.initialP")
NEEDED_OF_LINES = ("ACLineSegment.r", "ACLineSegment.x", "ACLineSegment.bch")
"""pypowsybl passes over a line, or a unit's machines, without one of these. CGMES 3 has no `initialP`."""
NODES = ("Terminal.TopologicalNode", "Terminal.ConnectivityNode")
_KEPT = {
    *LOAD_POWERS,
    *NEEDED_OF_UNITS,
    *NEEDED_OF_LINES,
    *NODES,
    "DynamicsFunctionBlock.enabled",
    "Equipment.inService",
    "Equipment.normallyInService",
    "FossilFuel.ThermalGeneratingUnit",
    "FossilFuel.fossilFuelType",
    "IdentifiedObject.name",
    "PowerElectronicsConnection.p",
    "PowerElectronicsConnection.ratedS",
    "RotatingMachine.GeneratingUnit",
    "RotatingMachineDynamics.inertia",
    "SvStatus.ConductingEquipment",
    "SvStatus.inService",
    "SynchronousMachine.type",
    "SynchronousMachineDynamics.SynchronousMachine",
}
_OBJECT, _PROPERTY = 2, 3
"""The depths at which RDF has them, under its root."""
_FALSE = ("false", "0")


class Facts:
    """The classes and some properties of a model's objects, by the ids that pypowsybl gives them."""

    def __init__(self) -> None:
        self.classes: dict[str, str] = {}
        self._values: dict[str, dict[str, str]] = defaultdict(dict)
        self.is_version_3 = False
        self._depth = 0
        self._object = ""
        self._text: list[str] | None = None

    def read(self, data: bytes) -> None:
        """Add one XML file. A document type is refused, as it could name other files or swell without end."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = _refuse_doctype
        parser.StartElementHandler = self._open
        parser.CharacterDataHandler = self._add_text
        parser.EndElementHandler = self._close
        try:
            parser.Parse(data, True)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise InputError(f"not whole XML ({one_line(error)}). Export it again.") from None

    def all(self, key: str) -> dict[str, str]:
        """A property of every object that has it. A reference is given as the id that it leads to."""
        return self._values[key]

    def text(self, item: str, key: str) -> str:
        return self._values[key].get(item, "")

    def name(self, item: str) -> str:
        return one_line(self.text(item, "IdentifiedObject.name") or item)[:40]

    def number(self, item: str, key: str) -> float:
        """NaN is for a property that the model leaves out."""
        text = self.text(item, key)
        try:
            return float(text or math.nan)
        except ValueError:
            raise InputError(f"{key} of {self.name(item)!r} is {text[:40]!r}. Give a number.") from None

    def is_false(self, item: str, key: str) -> bool:
        return self.text(item, key).lower() in _FALSE

    def out_of_service(self) -> set[str]:
        """The SSH file's word counts first, then the SV file's, then the EQ file's."""
        solved = {
            item: self.text(status, "SvStatus.inService")
            for status, item in self.all("SvStatus.ConductingEquipment").items()
        }
        words = self.all("Equipment.normallyInService") | solved | self.all("Equipment.inService")
        return {item for item, word in words.items() if word.lower() in _FALSE}

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        name = tag.rpartition(":")[2]
        if self._depth < _OBJECT:
            self.is_version_3 |= any("CIM100" in namespace for namespace in attributes.values())
        elif self._depth == _OBJECT:
            self._object = _reference(attributes, "ID", "about")
            if name != "Equipment":  # an SSH file may call any equipment so
                self.classes.setdefault(self._object, name)
        elif self._depth == _PROPERTY and name in _KEPT:
            self._text = [_reference(attributes, "resource")]

    def _add_text(self, text: str) -> None:
        if self._text is not None:
            self._text.append(text)

    def _close(self, tag: str) -> None:
        if self._depth == _PROPERTY and self._text is not None:
            self._keep(tag.rpartition(":")[2], "".join(self._text).strip())
            self._text = None
        self._depth -= 1

    def _keep(self, key: str, value: str) -> None:
        before = self._values[key].get(self._object, value)
        if key in LOAD_POWERS and before != value:
            raise InputError(
                f"it gives {self.name(self._object)!r} another power than an earlier file does. "
                "Give the SSH and SV files of one moment only."
            )
        self._values[key][self._object] = value


def _reference(attributes: dict[str, str], *names: str) -> str:
    """The id in one of the attributes, without the marks that pypowsybl also takes off."""
    for key, value in attributes.items():
        if key.rpartition(":")[2] in names:
            return unquote_plus(value.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))
    return ""


def _refuse_doctype(*_: object) -> None:
    raise InputError("it has a DOCTYPE, which CGMES never needs. Remove that.")
