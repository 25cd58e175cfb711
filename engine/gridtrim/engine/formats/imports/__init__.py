"""Import other tools' network formats: PSS/E RAW, CGMES and pandapower JSON."""
