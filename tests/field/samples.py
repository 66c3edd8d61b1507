"""A value of every elementary type, and certificates."""

import subprocess

from processes import ROOT

RECORDING = ROOT / "libs/field/tests/forte.txt"

# Each type's literal, which reads back as it is written.
LITERALS = {
    "BOOL": "TRUE",
    "SINT": "-100",
    "INT": "-30000",
    "DINT": "-2000000001",
    "LINT": "-9000000000000000001",
    "USINT": "200",
    "UINT": "60000",
    "UDINT": "4000000001",
    "ULINT": "18000000000000000001",
    "BYTE": "171",
    "WORD": "43981",
    "DWORD": "2882400001",
    "LWORD": "12379813812177893520",
    "REAL": "-1.5",
    "LREAL": "2.718281828459045",
    "STRING": "'gr$C3$BCn'",
    "WSTRING": '"gr$00FCn $20AC"',
    "CHAR": "'a'",
    "WCHAR": '"$20AC"',
    "TIME": "T#-1s500ms",
    "LTIME": "LT#2h3us",
    "DATE": "D#2024-02-29",
    "LDATE": "LD#2031-12-01",
    "TIME_OF_DAY": "TOD#13:14:15.500",
    "LTIME_OF_DAY": "LTOD#01:02:03.250",
    "DATE_AND_TIME": "DT#2024-02-29-13:14:15.500",
    "LDATE_AND_TIME": "LDT#2031-12-01-01:02:03.250",
}
NUMBERS = list(LITERALS)[1:15]


def number(kind):
    return (float if "REAL" in kind else int)(LITERALS[kind])


def recorded():
    return [line.split(" | ") for line in RECORDING.read_text().splitlines() if not line.startswith("#")]


def certificate(folder, name, authority=None):
    """Writes NAME.pem and NAME-key.pem. An OPC UA application's URI is `urn:NAME`."""
    names = f"subjectAltName=URI:urn:{name},DNS:localhost,IP:127.0.0.1"
    command = (
        f"openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -keyout {name}-key.pem -out {name}.pem"
    )
    signed = f"-CA {authority}.pem -CAkey {authority}-key.pem -addext basicConstraints=CA:FALSE" if authority else ""
    subprocess.run([*command.split(), "-addext", names, *signed.split()], cwd=folder, check=True, capture_output=True)
