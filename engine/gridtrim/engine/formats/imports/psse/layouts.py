"""The order of the sections and fields of a RAW file, in each revision, up to the last in use."""

# What each section is called in the comment that ends it, without "DATA", blanks or hyphens.
TITLES = {
    "SYSTEMWIDE": "general",
    "BUS": "bus",
    "LOAD": "load",
    "FIXEDSHUNT": "fixshunt",
    "FIXEDBUSSHUNT": "fixshunt",
    "VOLTAGEDROOPCONTROL": "voltagedroop",
    "GENERATOR": "generator",
    "SWITCHINGDEVICERATINGSET": "swdratset",
    "BRANCH": "acline",
    "NONTRANSFORMERBRANCH": "acline",
    "SYSTEMSWITCHINGDEVICE": "sysswd",
    "TRANSFORMER": "transformer",
    "AREA": "area",
    "AREAINTERCHANGE": "area",
    "TWOTERMINALDC": "twotermdc",
    "TWOTERMINALDCLINE": "twotermdc",
    "VSCDCLINE": "vscdc",
    "VOLTAGESOURCECONVERTER": "vscdc",
    "IMPEDANCECORRECTION": "impcor",
    "TRANSFORMERIMPEDANCECORRECTION": "impcor",
    "MULTITERMINALDC": "ntermdc",
    "MULTISECTIONLINE": "msline",
    "ZONE": "zone",
    "INTERAREATRANSFER": "iatrans",
    "OWNER": "owner",
    "FACTSDEVICE": "facts",
    "FACTSCONTROLDEVICE": "facts",
    "SWITCHEDSHUNT": "swshunt",
    "GNE": "gne",
    "GNEDEVICE": "gne",
    "INDUCTIONMACHINE": "indmach",
    "LOADTYPE": "loadtype",
    "INTERFACE": "interface",
    "INTERFACEELEMENT": "itfelmt",
}
SHUNT_BLOCKS = range(1, 9)


def sections(revision: int) -> list[str]:
    """Those before the substations."""
    if revision == 30:
        order = (
            "bus load generator acline transformer area twotermdc vscdc swshunt impcor ntermdc "
            "msline zone iatrans owner facts"
        )
        return order.split()
    order = (
        "general bus load fixshunt voltagedroop generator swdratset acline sysswd transformer area "
        "twotermdc vscdc impcor ntermdc msline zone iatrans owner facts swshunt gne indmach "
        "loadtype interface itfelmt"
    )
    since = {"gne": 32, "indmach": 33, "general": 34, "sysswd": 34}
    since |= dict.fromkeys(("voltagedroop", "swdratset", "loadtype", "interface", "itfelmt"), 36)
    return [name for name in order.split() if since.get(name, 0) <= revision]


def _rates(revision: int, prefix: str = "") -> str:
    return " ".join(f"{prefix}rate{k}" for k in range(1, 13 if revision >= 34 else 4))


def _winding(revision: int, k: int) -> str:
    node = f"node{k}" * (revision >= 35)
    return (
        f"windv{k} nomv{k} ang{k} {_rates(revision, f'wdg{k}')} cod{k} cont{k} {node} "
        f"rma{k} rmi{k} vma{k} vmi{k} ntp{k} tab{k}"
    )


def _switched_shunt(revision: int) -> str:
    if revision >= 35:
        start = "ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit"
        blocks = " ".join(f"s{k} n{k} b{k}" for k in SHUNT_BLOCKS)
        return f"{start} {'name' * (revision >= 36)} {blocks}"
    start = f"ibus modsw {'adjm stat' * (revision >= 32)} vswhi vswlo swreg rmpct rmidnt binit"
    return f"{start} {' '.join(f'n{k} b{k}' for k in SHUNT_BLOCKS)}"


def fields(revision: int) -> dict[str, list[list[str]]]:
    """For each table, the names of the fields on each line of a record."""
    rates, is_old = _rates(revision), revision == 30
    layouts = {
        "bus": f"ibus name baskv ide {'gl bl area zone' if is_old else 'area zone owner'} vm va "
        + ("" if is_old else "nvhi nvlo"),
        "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",
        "fixshunt": "ibus shntid stat gl bl",
        "generator": f"ibus machid pg qg qt qb vs ireg {'nreg' * (revision >= 35)} mbase zr zx "
        "rt xt gtap stat rmpct pt pb",
        "acline": f"ibus jbus ckt rpu xpu bpu {'name' * (revision >= 34)} {rates} gi bi gj bj stat",
        "sysswd": f"ibus jbus ckt xpu {rates if revision < 36 else 'rsetnam'} stat nstat met stype",
        "transformer": "ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat o1 f1 o2 f2 o3 f3 o4 "
        "f4 vecgrp zcod | r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar | "
        + " | ".join(_winding(revision, k) for k in (1, 2, 3)),
        "twotermdc": "name mdc | ipr | ipi",
        "vscdc": "name mdc | ibus1 type1 | ibus2 type2",
        "ntermdc": "name nconv ndcbs ndcln mdc",
        "ntermdcconv": "ib",
        "facts": "name ibus jbus mode",
        "swshunt": _switched_shunt(revision),
        "indmach": "ibus imid stat",
        "sub": "isub name lati long",
        "subnode": "inode name ibus stat vm va",
        "subterm": "ibus inode type",  # what follows depends on the type
        "subswd": "inode jnode swdid name type stat nstat xpu",
    }
    return {name: [line.split() for line in text.split("|")] for name, text in layouts.items()}
