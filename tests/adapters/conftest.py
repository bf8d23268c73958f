"""Real FMUs, compiled from pendulum.c."""

import subprocess
import zipfile
from pathlib import Path

import fmpy
import pytest
from fmpy import fmi2, fmi3

SOURCE = Path(__file__).with_name("pendulum.c")

FMI2 = """<fmiModelDescription fmiVersion="2.0" modelName="pendulum" guid="pendulum"
    numberOfEventIndicators="1">
  <ModelExchange modelIdentifier="pendulum"/>
  <CoSimulation modelIdentifier="pendulum"/>
  <ModelVariables>
    <ScalarVariable name="x[1]" valueReference="0"><Real unit="rad"/></ScalarVariable>
    <ScalarVariable name="x[2]" valueReference="1"><Real/></ScalarVariable>
    <ScalarVariable name="der(x[1])" valueReference="2"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="der(x[2])" valueReference="3"><Real derivative="2"/></ScalarVariable>
    <ScalarVariable name="torque" valueReference="4" causality="input">
      <Real start="0"/></ScalarVariable>
    <ScalarVariable name="gravity" valueReference="5" causality="parameter" variability="fixed">
      <Real start="9.81" unit="m/s2"/></ScalarVariable>
    <ScalarVariable name="motor.limit" valueReference="6" causality="parameter" variability="fixed">
      <Real start="20"/></ScalarVariable>
    <ScalarVariable name="angle" valueReference="7" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="rate" valueReference="8" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="accel" valueReference="9" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="motors" valueReference="20" causality="parameter" variability="fixed">
      <Integer start="1"/></ScalarVariable>
    <ScalarVariable name="timed" valueReference="21" causality="parameter" variability="fixed">
      <Boolean start="false"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs>
      <Unknown index="8" dependencies="1"/><Unknown index="9" dependencies="2"/>
      <Unknown index="10" dependencies="1 2 5"/>
    </Outputs>
    <Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
  </ModelStructure>
</fmiModelDescription>"""

FMI3 = """<fmiModelDescription fmiVersion="3.0" modelName="pendulum" instantiationToken="pendulum">
  <ModelExchange modelIdentifier="pendulum"/>
  <CoSimulation modelIdentifier="pendulum" fixedInternalStepSize="0.005"/>
  <ModelVariables>
    <Float64 name="time" valueReference="30" causality="independent"/>
    <Float64 name="x" valueReference="0"><Dimension start="2"/></Float64>
    <Float64 name="der(x)" valueReference="2" derivative="0"><Dimension start="2"/></Float64>
    <Float64 name="torque" valueReference="4" causality="input" start="0"/>
    <Float64 name="gravity" valueReference="5" causality="parameter" start="9.81" unit="m/s2"/>
    <Float64 name="motor.limit" valueReference="6" causality="parameter" start="20"/>
    <Float64 name="angle" valueReference="7" causality="output"/>
    <Float64 name="rate" valueReference="8" causality="output"/>
    <Float64 name="accel" valueReference="9" causality="output"/>
    <Float64 name="margin" valueReference="10"/>
    <Int32 name="motors" valueReference="20" causality="parameter" start="1"/>
    <Boolean name="timed" valueReference="21" causality="parameter" start="false"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="7"/><Output valueReference="8"/><Output valueReference="9"/>
    <ContinuousStateDerivative valueReference="2"/>
    <EventIndicator valueReference="10"/>
  </ModelStructure>
</fmiModelDescription>"""


def build(folder, version):
    """Compile and pack the unit. FMPy wants every function of the standard, used or not."""
    kinds = (fmi2.FMU2Model, fmi2.FMU2Slave) if version == 2 else (fmi3.FMU3Model, fmi3.FMU3Slave)
    names = {name for kind in kinds for name in dir(kind) if name.startswith(f"fmi{version}")}
    unused = folder / "unused.c"
    unused.write_text("".join(f"__attribute__((weak)) int {n}() {{ return 3; }}\n" for n in names))
    library = folder / f"pendulum{fmpy.sharedLibraryExtension}"
    command = ["gcc", "-shared", "-fPIC", f"-DFMI={version}", SOURCE, unused, "-lm", "-o", library]
    subprocess.run(command, check=True)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(folder / "pendulum.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", FMI2 if version == 2 else FMI3)
        archive.write(library, f"binaries/{platform}/{library.name}")
    return folder / "pendulum.fmu"


@pytest.fixture(scope="session")
def fmus(tmp_path_factory):
    """The unit's path for each FMI version."""
    return {version: build(tmp_path_factory.mktemp("fmu"), version) for version in (2, 3)}


@pytest.fixture(params=[2, 3], ids=["FMI2", "FMI3"])
def fmu(request, fmus):
    return fmus[request.param]
