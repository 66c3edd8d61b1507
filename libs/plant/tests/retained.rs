//! Which variables outlast a restart.

use waterbear_plant::Plant;

const TYPE: &str = r#"<FBType Name="Meter"><InterfaceList/><BasicFB><InternalVars>
<VarDeclaration Name="Total" Type="DINT"><Attribute Name="Retain" Value="RETAIN"/></VarDeclaration>
<VarDeclaration Name="Last" Type="DINT"><Attribute Name="Retain" Value="NON_RETAIN"/></VarDeclaration>
<VarDeclaration Name="Peak" Type="DINT"/>
</InternalVars><ECC><ECState Name="START"/>
<ECTransition Source="START" Destination="START" Condition="Peak &gt; 0"/></ECC></BasicFB></FBType>"#;

#[test]
fn a_type_declares_them_for_every_block_and_the_manifest_for_one() {
    let mut files =
        waterbear_sketch::files("system\nuse A: Meter, B: Meter\n\nmanifest\n[restart]\nretain = ['b.Peak']");
    files.contents.insert("Meter.fbt".to_owned(), TYPE.into());
    let plant = Plant::load(files).unwrap_or_else(|errors| panic!("{errors}"));
    let names = plant
        .policy
        .retained
        .iter()
        .map(|retained| format!("{}.{}", plant.flat().block(retained.block).name, retained.variable));
    assert_eq!(names.collect::<Vec<_>>(), ["App.A.Total", "App.B.Peak", "App.B.Total"]);
}
