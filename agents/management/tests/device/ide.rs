//! What 4diac IDE 3 asks of a device, in the order and the spelling in which it asks.

use std::net::{TcpListener, TcpStream};
use std::path::Path;

use waterbear_management::{Server, Standalone, read_string, write_string};

use crate::{Bench, request};

const HASH: &str = "#v2:SHA3-512:c2hh";
const PAIR: &str = r#"<DataType Name="Pair"><CompilerInfo packageName="shop"/><StructuredType>
<VarDeclaration Name="A" Type="INT"/><VarDeclaration Name="B" Type="BOOL"/></StructuredType></DataType>"#;
const LIMITS: &str = r#"<GlobalConstants Name="Limits"><CompilerInfo packageName="shop"/><GlobalConstants>
<VarDeclaration Name="TOP" Type="INT" InitialValue="5"/></GlobalConstants></GlobalConstants>"#;

fn write_gain(folder: &Path, gain: u32) {
    let text = format!(
        r#"<FBType Name="Gain"><CompilerInfo packageName="shop"/><InterfaceList>
<EventInputs><Event Name="REQ"><With Var="IN"/></Event></EventInputs>
<EventOutputs><Event Name="CNF"><With Var="OUT"/></Event></EventOutputs>
<InputVars><VarDeclaration Name="IN" Type="shop::Pair"/></InputVars>
<OutputVars><VarDeclaration Name="OUT" Type="shop::Pair"/></OutputVars></InterfaceList>
<SimpleFB><Algorithm Name="REQ"><ST>OUT.A := IN.A * {gain}; OUT.B := IN.B;</ST></Algorithm></SimpleFB></FBType>"#
    );
    std::fs::write(folder.join("Gain.fbt"), text).unwrap();
}

fn workshop() -> (Bench, tempfile::TempDir) {
    let (folder, (sender, faults)) = (tempfile::tempdir().unwrap(), std::sync::mpsc::sync_channel(64));
    std::fs::write(folder.path().join("Pair.dtp"), PAIR).unwrap();
    std::fs::write(folder.path().join("Limits.gcf"), LIMITS).unwrap();
    write_gain(folder.path(), 2);
    let device = Standalone::with_folders(&[folder.path().to_owned()], Default::default(), sender, Default::default());
    (Bench { server: Server::new(device.unwrap()), faults }, folder)
}

/// Each line has a resource, an action and a body. `=>` is followed by what the reply has, which is otherwise bare.
fn replay(bench: &Bench, lines: &str) {
    for (id, line) in lines.replace("#HASH", HASH).lines().enumerate() {
        let (line, expected) = line.trim().split_once(" => ").unwrap_or((line.trim(), ""));
        let [resource, action, body] = line.splitn(3, ';').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let reply = bench.server.answer(resource, &format!(r#"<Request ID="{id}" Action="{action}">{body}</Request>"#));
        match expected {
            "" => assert_eq!(reply, format!(r#"<Response ID="{id}" />"#), "{line}"),
            _ => assert!(reply.contains(expected), "{line}: {reply}"),
        }
    }
}

#[test]
fn a_deployment_from_the_first_query_to_watching_and_restarting() {
    replay(
        &workshop().0,
        r#";QUERY;<FB Name="*" Type="*"/> => <FBList></FBList>
        ;QUERY;<DataType Name="shop::Pair#HASH"/>
        ;QUERY;<GlobalConstType Name="shop::Limits#HASH"/>
        ;QUERY;<FBType Name="shop::Gain#HASH"/>
        ;QUERY;<FBType Name="iec61499::events::E_CTU#HASH"/>
        ;QUERY;<FBType Name="eclipse4diac::convert::STRUCT_DEMUX"/>
        ;QUERY;<FBType Name="shop::Loss#HASH"/> => UNSUPPORTED_TYPE
        ;QUERY;<DataType Name="shop::Triple"/> => UNSUPPORTED_TYPE
        ;QUERY;<GlobalConstType Name="shop::Others"/> => UNSUPPORTED_TYPE
        ;CREATE;<FB Name="R" Type="iec61499::system::EMB_RES"/>
        R;CREATE;<FB Name="App.Gain" Type="shop::Gain#HASH"/>
        R;WRITE;<Connection Source="(A := 1, B := TRUE)" Destination="App.Gain.IN"/>
        R;WRITE;<Connection Source="4" Destination="App.Gain.IN.A"/>
        R;CREATE;<FB Name="App.Again" Type="shop__Gain"/>
        R;CREATE;<FB Name="App.Parts" Type="eclipse4diac::convert::STRUCT_DEMUX_1shop::Pair"/>
        R;CREATE;<FB Name="App.Count" Type="iec61499::events::E_CTU#HASH"/>
        R;WRITE;<Connection Source="5" Destination="App.Count.PV"/>
        R;CREATE;<FB Name="App.Name" Type="iec61131__conversion__STRING2STRING"/>
        R;WRITE;<Connection Source="&apos;R&D&apos;" Destination="App.Name.IN"/>
        R;CREATE;<Connection Source="START.COLD" Destination="App.Gain.REQ"/>
        R;CREATE;<Connection Source="App.Gain.CNF" Destination="App.Again.REQ"/>
        R;CREATE;<Connection Source="App.Again.CNF" Destination="App.Parts.REQ"/>
        R;CREATE;<Connection Source="App.Parts.CNF" Destination="App.Count.CU"/>
        R;CREATE;<Connection Source="App.Gain.OUT.C" Destination="App.Again.IN.A"/> => Reason
        R;CREATE;<Connection Source="App.Gain.OUT.A" Destination="App.Again.IN.C"/> => NO_SUCH_OBJECT
        R;CREATE;<Connection Source="App.Gain.OUT.A.NOT" Destination="App.Again.IN.A"/> => INVALID_OPERATION
        R;CREATE;<Connection Source="App.Gain.OUT.A" Destination="App.Again.IN.A"/>
        R;CREATE;<Connection Source="App.Count.Q.NOT" Destination="App.Again.IN.B"/>
        R;CREATE;<Connection Source="App.Again.OUT" Destination="App.Parts.IN"/>
        R;START;
        ;QUERY;<FB Name="*" Type="*"/> => name="R"
        R;CREATE;<Watch Source="App.Parts.A" Destination="*"/>
        R;CREATE;<Watch Source="App.Count.CU" Destination="*"/>
        ;READ;<Watches/> => <Port name="A"><Data value="16" forced="false"/>
        R;READ;<Connection Source="App.Parts.B" Destination="*"/> => Destination="TRUE"
        R;READ;<Connection Source="App.Name.IN" Destination="*"/> => R&amp;D
        R;WRITE;<Connection Source="$e" Destination="App.Count.CU"/>
        ;READ;<Watches/> => <Port name="CU"><Data value="2"
        R;WRITE;<Connection Source="$er" Destination="App.Count.CU"/>
        ;READ;<Watches/> => <Port name="CU"><Data value="0"
        R;WRITE;<Connection Source="9" Destination="App.Count.PV"/>
        R;DELETE;<Connection Source="App.Count.Q.NOT" Destination="App.Again.IN.B"/> => INVALID_STATE
        ;KILL;<FB Name="R" Type=""/>
        ;RESET;<FB Name="R" Type=""/>
        R;READ;<Connection Source="App.Count.PV" Destination="*"/> => Destination="5"
        ;READ;<Watches/> => <Port name="A"><Data value="0"
        R;START;
        ;READ;<Watches/> => <Port name="A"><Data value="16"
        R;READ;<Connection Source="App.Count.CV" Destination="*"/> => Destination="1"
        ;KILL;<FB Name="R" Type=""/>
        ;DELETE;<FB Name="R" Type=""/>"#,
    );
}

#[test]
fn an_edited_type_is_read_again_or_refused_and_what_runs_goes_on() {
    let (bench, folder) = workshop();
    let deploy = |resource: &str, result: u32| {
        let lines = r#";CREATE;<FB Name="@" Type="EMB_RES"/>
            @;CREATE;<FB Name="G" Type="shop::Gain"/>
            @;WRITE;<Connection Source="1" Destination="G.IN.A"/>
            @;CREATE;<Connection Source="START.COLD" Destination="G.REQ"/>
            @;START;
            @;READ;<Connection Source="G.OUT" Destination="*"/> => A := "#;
        replay(&bench, &format!("{}{result},", lines.replace('@', resource)));
    };
    deploy("R", 2);
    // The file keeps its length and its time.
    let file = std::fs::File::options().write(true).open(folder.path().join("Gain.fbt")).unwrap();
    let written = file.metadata().unwrap().modified().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(20));
    write_gain(folder.path(), 3);
    file.set_modified(written).unwrap();
    deploy("Later", 3);
    assert_eq!(bench.reason("R", "CREATE FB H shop::Gain"), "UNSUPPORTED_TYPE");
    bench.all("CREATE FB S E_SPLIT; START; CREATE Connection S.EO1 G.REQ; WRITE Value S.EI $e");
    assert_eq!([bench.read("G.OUT"), bench.read("G.CNF")], ["(A := 2, B := FALSE)", "2"]);
    assert_eq!(["KILL FB R", "DELETE FB R"].map(|line| bench.reason("", line)), ["RDY"; 2]);
    deploy("R", 3);
}

#[test]
fn clients_that_have_gone_without_a_word_make_room() {
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), crate::empty().server);
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || server.serve(&listener));
    let is_served = |client: &mut TcpStream| {
        let asked = write_string(client, "").and_then(|()| write_string(client, &request("READ Watches")));
        asked.and_then(|()| read_string(client)).is_ok()
    };
    let (mut watcher, mut silent) = (TcpStream::connect(address).unwrap(), Vec::new());
    for _ in 0..100 {
        let mut client = TcpStream::connect(address).unwrap();
        assert!(is_served(&mut client) && is_served(&mut watcher));
        silent.push(client);
    }
    assert!(!is_served(&mut silent[0]));
}
