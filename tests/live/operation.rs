//! Tasks, and what outlasts a kill.

use waterbear_proto::Timings;

use crate::harness::{PAIR, Site};

#[test]
fn retained_variables_and_enforcer_states_outlast_a_kill() {
    let site = Site::new(&format!("{PAIR}[restart]\nretain = ['Count.CV']"));
    let process = site.up();
    site.contract("Twice", "A -> B forward Stop.EO2; B -> Spent forward Stop.EO2; Spent -> Spent discard Stop.EO2");
    for line in ["enforce Twice", "trigger Left.REQ IN=TRUE", "trigger Stop.EI", "trigger Stop.EI"] {
        site.ok(line);
    }
    let file = site.path(".waterbear/device-local/checkpoint.pb");
    let saved = || String::from_utf8_lossy(&std::fs::read(&file).unwrap_or_default()).contains("Spent");
    let mut attempts = (0..1800).inspect(|_| std::thread::sleep(std::time::Duration::from_millis(50)));
    assert!(attempts.any(|_| saved()));
    drop(process);

    let _process = site.up();
    site.ok("trigger Stop.EI");
    assert_eq!([site.ok("read Count.CV"), site.ok("read Left.OUT")], ["2", "false"]);
}

#[tokio::test]
async fn a_task_is_measured_and_its_missed_deadlines_become_an_incident() {
    let site = Site::new(
        "system\nuse Clock: E_CYCLE, Count: E_CTU\nset Clock.DT := T#5ms\nwire Clock.EO > Count.CU\n
manifest\n[[task]]\nsource = 'Clock.EO'\nperiod = '1ns'",
    );
    let _process = site.up();
    site.ok("trigger Clock.START");
    let status = site.until("/incidents/0/subject", "App.Clock.EO");
    let task = &status["devices"][0]["tasks"][0];
    assert!(task["runs"] == task["misses"] && task["worst_execution_ns"].as_u64() > Some(0), "{task}");

    let repository = site.repository(".waterbear/enrolment.toml");
    for _ in 0..1800 {
        if let Some(task) =
            repository.get::<Timings>(&repository.keys.timings("local")).await.unwrap().value.tasks.first()
        {
            return assert!(task.source == "App.Clock.EO" && task.worst_execution_ns > 0);
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    panic!("the repository never got the task's times");
}

#[test]
fn a_manifest_that_names_no_timer_or_variable_is_refused() {
    for (lines, reason) in [
        ("[[task]]\nsource = 'Stop.EO1'\nperiod = '1ms'", "is no timer's event"),
        ("[[task]]\nsource = 'Stop.EO1'\nperiod = 'soon'", "expected a period"),
        ("[restart]\nretain = ['Count.Total']", "there is no variable named Count.Total"),
        ("[device.local]\ncpu = 100000", "processor numbered 100000"),
    ] {
        Site::new(&format!("{PAIR}{lines}")).fails("up plant", reason);
    }
}
