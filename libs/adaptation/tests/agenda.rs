//! What waits for what.

use std::time::Duration;

use waterbear_adaptation::agenda::{Activity, Entry, Origin, admits, is_quiet};
use waterbear_adaptation::plan::{Change, Stage};
use waterbear_adaptation::{IncidentId, PlanId};

const VIOLATION: Origin = Origin::Violation(IncidentId(1));
const RISK: Origin = Origin::Risk(IncidentId(2));

#[test]
fn violations_and_operators_wait_only_for_a_switch_and_risks_wait_for_them() {
    let plan = |id, stage| Activity::Plan(PlanId(id), Change::Contracts, stage);
    let migration = Activity::Plan(PlanId(4), Change::Version, Stage::Switched);
    // Each row has the other work and its age in seconds. Then come what may go on beside it: a violation's search, an
    // operator's plan 5, a risk's search, a risk's plan 5, and preparation.
    for (origin, activity, age, expected) in [
        (VIOLATION, Activity::Search, 0, "yynnn"),
        (VIOLATION, Activity::Search, 30, "yynny"),
        (RISK, Activity::Search, 30, "yyyyy"),
        (VIOLATION, Activity::Wait, 30, "yyyyy"),
        (Origin::Operator, plan(6, Stage::Proposed), 30, "yynnn"),
        (VIOLATION, plan(6, Stage::Certified), 30, "yynnn"),
        (Origin::Relief, plan(4, Stage::Proposed), 30, "yynnn"),
        (RISK, plan(5, Stage::Proposed), 30, "yynyn"),
        (RISK, plan(4, Stage::AwaitingApproval), 30, "yynny"),
        (RISK, plan(4, Stage::Committed), 0, "nnnnn"),
        (VIOLATION, plan(4, Stage::Committed), 3, "yyyyy"),
        (Origin::Operator, migration.clone(), 3, "nnnnn"),
        (Origin::Operator, migration, 30, "yyyyy"),
        (Origin::Operator, Activity::Rollback, 30, "yynnn"),
    ] {
        let agenda = [Entry { origin, activity, age: Duration::from_secs(age) }];
        let askers = [(VIOLATION, None), (Origin::Operator, Some(PlanId(5))), (RISK, None), (RISK, Some(PlanId(5)))];
        let answers = askers.into_iter().map(|(origin, plan)| admits(&agenda, origin, plan)).chain([is_quiet(&agenda)]);
        assert_eq!(String::from_iter(answers.map(|may| if may { 'y' } else { 'n' })), expected, "{agenda:?}");
    }
}
