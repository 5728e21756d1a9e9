"""Small CGMES grids, written object by object."""

from jaxdrsc.inputs.cgmes.network import read_cgmes

CIM = "http://iec.ch/TC57/2013/CIM-schema-cim16#"
_PROFILES = {"EQ": "EquipmentCore/3/1", "TP": "Topology/4/1", "SSH": "SteadyStateHypothesis/1/1"}


class Grid:
    """Bus i is the node `n{i}` in the level `v{i}`. A value that starts with # is a reference."""

    def __init__(self, *kvs):
        self.parts = {profile: [] for profile in _PROFILES}
        self.notes = []
        self.add("Substation", "s")
        for bus, kv in enumerate(kvs, 1):
            self.level(f"v{bus}", kv)
            values = {"BaseVoltage": f"#v{bus}kv", "ConnectivityNodeContainer": f"#v{bus}"}
            self.add("TopologicalNode", f"n{bus}", values, "TP")

    def add(self, kind, key, values=None, profile="EQ", tag="ID"):
        """A property with no class in its name belongs to `kind`."""
        text = ""
        for name, value in (values or {}).items():
            name = "cim:" + (name if "." in name else f"{kind}.{name}")
            is_reference = "#" in str(value)
            text += (
                f'<{name} rdf:resource="{value}"/>' if is_reference else f"<{name}>{value}</{name}>"
            )
        self.parts[profile].append(f'<cim:{kind} rdf:{tag}="{key}">{text}</cim:{kind}>')

    def state(self, kind, key, values, profile="SSH"):
        self.add(kind, f"#{key}", values, profile, "about")

    def level(self, key, kv):
        self.add("BaseVoltage", f"{key}kv", {"nominalVoltage": kv})
        self.add("VoltageLevel", key, {"Substation": "#s", "BaseVoltage": f"#{key}kv"})

    def place(self, kind, key, buses, values=None, opened=()):
        """Equipment with the terminals `{key}1`, `{key}2` and so on."""
        self.add(kind, key, values)
        for i, bus in enumerate(buses, 1):
            links = {"ConductingEquipment": f"#{key}", "ACDCTerminal.sequenceNumber": i}
            self.add("Terminal", f"{key}{i}", links)
            self.state("Terminal", f"{key}{i}", {"TopologicalNode": f"#n{bus}"}, "TP")
            connected = "false" if bus in opened else "true"
            self.state("Terminal", f"{key}{i}", {"ACDCTerminal.connected": connected})

    def transformer(self, *ends, opened=()):
        """The transformer `t` from bus 1 onwards, whose ends are `e1`, `e2` and so on."""
        self.place("PowerTransformer", "t", range(1, len(ends) + 1), opened=opened)
        for i, values in enumerate(ends, 1):
            links = {"TransformerEnd.endNumber": i, "TransformerEnd.Terminal": f"#t{i}"}
            zeros = dict.fromkeys("rxgb", 0)
            self.add(
                "PowerTransformerEnd", f"e{i}", {"PowerTransformer": "#t"} | links | zeros | values
            )

    def read(self):
        profiles = {
            f"grid_{profile}.xml": (
                '<?xml version="1.0"?><rdf:RDF '
                f'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="{CIM}" '
                'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">'
                f'<md:FullModel rdf:about="urn:uuid:{profile}"><md:Model.profile>'
                f"http://entsoe.eu/CIM/{_PROFILES[profile]}</md:Model.profile></md:FullModel>"
                f"{''.join(parts)}</rdf:RDF>"
            ).encode()
            for profile, parts in self.parts.items()
        }
        return read_cgmes("grid", profiles, self.notes)
