"""Methods and basis sets as chemists write them."""

import re

_MULTIPLICITIES = {2: "doublet", 3: "triplet", 4: "quartet", 5: "quintet", 6: "sextet"}

# What `describe()` returns for ab initio models, fitted surfaces and tables, as files hold it. An
# example of the first is "HartreeFock, basis=STO-3G, charge=0, spin_projection=0.0".
_AB_INITIO = re.compile(r"(?P<method>HartreeFock|MP2|FCI), (?P<settings>basis=.*)")
_SETTING = re.compile(r"(\w+)=(.*?)(?:, (?=[a-z_]+=)|$)")
_FIT = re.compile(r"surface fitted to (?P<source>.*) from \S+ to \S+ B0(?P<dboc>, with the DBOC)?")
_TABLE = re.compile(r"surface of (?P<source>.*) at \S+ B0")
_COMPOSITE = re.compile(r"composite of (?P<parts>\{.*\})")
_REFINED = re.compile(r"refinement of \{(?P<source>.*)\} to (?P<data>.*)")
_BARE_TABLES = ("PlanarDiatomic", "SpatialDiatomic")
_FILE_DIGEST = re.compile(r"#[0-9a-f]{8}\b")  # follows the name of a basis set from a file


def method_name_of(description: str) -> str:
    """The method and the basis set, as in RHF/STO-3G, from what a model's `describe` returned.

    Those words are all that a surface or a saved run keeps of its model. Any that are not of this
    package are returned as they are.
    """
    fit = _FIT.fullmatch(description)
    if fit:
        return f"fit of {method_name_of(fit['source'])}{' with the DBOC' if fit['dboc'] else ''}"
    table = _TABLE.fullmatch(description)
    if table:
        return f"table of {method_name_of(table['source'])}"
    parts = _parts_of_composite(description)
    if parts:
        field_free, in_field = map(method_name_of, parts)
        return f"{field_free} with the field's effect from {in_field}"
    refined = _REFINED.fullmatch(description)
    if refined:
        return f"{method_name_of(refined['source'])}, refined to {refined['data']}"
    if description in _BARE_TABLES:
        return "table"
    ab_initio = _AB_INITIO.fullmatch(description)
    if ab_initio:
        return _ab_initio_name(ab_initio["method"], dict(_SETTING.findall(ab_initio["settings"])))
    return description


def _parts_of_composite(description: str) -> tuple[str, str] | None:
    """A and B in "composite of {A} and {B}", either of which may have braces of its own."""
    composite = _COMPOSITE.fullmatch(description)
    if not composite:
        return None
    parts = composite["parts"]
    for joint in re.finditer(r"\} and \{", parts):
        first = parts[1 : joint.start()]
        if first.count("{") == first.count("}"):
            return first, parts[joint.end() : -1]
    return None


def field_free_description(description: str) -> str:
    """The words for the model whose energy is used without a field, through fits and composites."""
    sampled = _FIT.fullmatch(description) or _TABLE.fullmatch(description)
    if sampled:
        return field_free_description(sampled["source"])
    parts = _parts_of_composite(description)
    return field_free_description(parts[0]) if parts else description


def is_refinement(description: str) -> bool:
    return _REFINED.fullmatch(description) is not None


def _ab_initio_name(method: str, settings: dict[str, str]) -> str:
    """The name for a class and its settings, as in "DF-UHF/unc-cc-pVDZ (doublet, M_S = -1/2)"."""
    spin_projection = float(settings.get("spin_projection", 0))
    is_unrestricted = spin_projection != 0 or "unrestricted" in settings
    if method == "HartreeFock":
        method = "UHF" if is_unrestricted else "RHF"
    elif method == "MP2" and is_unrestricted:
        method = "UMP2"
    if "density_fitting" in settings:
        method = f"DF-{method}"

    basis = _FILE_DIGEST.sub("", settings["basis"])
    if settings.get("uncontracted") == "True":
        basis = f"unc-{basis}"

    remarks = ["Cartesian"] if "cartesian" in settings else []
    multiplicity = int(settings.get("multiplicity", round(2 * abs(spin_projection)) + 1))
    if multiplicity > 1:
        remarks.append(_MULTIPLICITIES.get(multiplicity, f"multiplicity {multiplicity}"))
        if multiplicity % 2 == 0:
            remarks.append(f"M_S = {2 * spin_projection:g}/2")
        else:
            remarks.append(f"M_S = {spin_projection:g}")
    if "root" in settings:
        remarks.append(f"excited state {settings['root']}")
    return f"{method}/{basis}" + (f" ({', '.join(remarks)})" if remarks else "")
