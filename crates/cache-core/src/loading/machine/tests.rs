use super::Event::{
    Circular, Error, HardTimeout, LeaseGranted, LeaseTaken, Nothing, OthersError, SoftTimeout,
    Value,
};
use super::Step::{
    Announce, Claim, Commit, Done, Failed, Fetch, Lease, Load, Pause, Recover, Spawn, Store, Wait,
};
use super::{Event, Holding, Machine, Plan, Role, Situation, Step};

const INLINE: Plan = Plan {
    is_reload: false,
    has_stores: false,
    is_background: false,
    is_detached: false,
    shows_old: false,
};
const STORES: Plan = Plan { has_stores: true, ..INLINE };
const BACKGROUND: Plan = Plan { is_background: true, ..INLINE };

const MISSING: Situation = Situation {
    holding: Holding::Nothing,
    is_loading: false,
    is_refreshing: false,
    has_just_failed: false,
};
const LOADING: Situation = Situation { is_loading: true, ..MISSING };
const FAILED: Situation = Situation { has_just_failed: true, ..MISSING };
const DUE: Situation = Situation { holding: Holding::RefreshDue, ..MISSING };

fn claimed(plan: Plan, found: Situation) -> Machine {
    let mut machine = Machine::new(plan);
    machine.claim(found);
    machine
}

/// The present step, and the one after each event.
fn steps(machine: &mut Machine, events: &[Event]) -> Vec<Step> {
    let first = machine.step();
    let advance = |&event: &Event| {
        machine.advance(event);
        machine.step()
    };
    std::iter::once(first).chain(events.iter().map(advance)).collect()
}

#[test]
fn each_situation_has_its_role() {
    use Role::{Fail, Lead, Refresh, Serve};
    let rows = [
        (Holding::Fresh, [Serve; 3], [Serve; 3]),
        (Holding::RefreshDue, [Lead, Serve, Lead], [Refresh, Serve, Serve]),
        (Holding::Stale, [Lead, Serve, Lead], [Refresh, Serve, Serve]),
        (Holding::Nothing, [Lead, Role::Wait, Lead], [Lead, Role::Wait, Fail]),
    ];
    for (holding, inline, background) in rows {
        let roles = |plan| {
            [MISSING, LOADING, FAILED].map(|it| claimed(plan, Situation { holding, ..it }).role())
        };
        assert_eq!((roles(INLINE), roles(BACKGROUND)), (inline, background), "{holding:?}");
        assert_eq!(roles(Plan { is_reload: true, ..INLINE }), [Lead; 3]);
        assert_eq!(
            roles(Plan { is_reload: true, is_detached: true, ..BACKGROUND }),
            [Refresh, Refresh, Serve]
        );
    }
}

#[test]
fn a_leader_asks_the_stores_again_once_it_has_the_lease() {
    let events = [Nothing, LeaseTaken, Nothing, LeaseGranted, Nothing, Value, Nothing, Nothing];
    let expected = [Fetch, Lease, Pause, Lease, Fetch, Load, Store, Commit, Done];
    assert_eq!(steps(&mut claimed(STORES, MISSING), &events), expected);
    assert_eq!(
        steps(&mut claimed(STORES, MISSING), &[Nothing, LeaseTaken, Value]),
        [Fetch, Lease, Pause, Commit]
    );
    assert_eq!(steps(&mut claimed(STORES, MISSING), &[Nothing, Nothing]), [Fetch, Lease, Load]);
}

#[test]
fn a_refresh_looks_for_a_newer_value_and_gives_way_to_whoever_has_the_lease() {
    assert_eq!(steps(&mut claimed(STORES, DUE), &[Value]), [Fetch, Commit]);
    assert_eq!(
        steps(&mut claimed(STORES, DUE), &[Event::OldValue, Event::GaveWay]),
        [Fetch, Lease, Done]
    );
    let mut machine = claimed(STORES, DUE);
    assert_eq!(steps(&mut machine, &[Event::OldValue, Nothing]), [Fetch, Lease, Load]);
    assert!(machine.replaces_in_stores());
    assert_eq!(claimed(Plan { is_reload: true, ..STORES }, DUE).step(), Announce);
}

#[test]
fn an_old_value_may_stand_in_for_an_error_but_not_in_a_reload() {
    assert_eq!(steps(&mut claimed(INLINE, MISSING), &[Error, Value]), [Load, Recover, Done]);
    assert_eq!(steps(&mut claimed(INLINE, LOADING), &[Error, Nothing]), [Wait, Recover, Failed]);
    assert_eq!(
        steps(&mut claimed(Plan { is_reload: true, ..INLINE }, DUE), &[Error]),
        [Load, Failed]
    );
}

#[test]
fn a_caller_waits_for_two_failures_and_no_more() {
    let mut machine = claimed(INLINE, LOADING);
    for role in [Role::Wait, Role::Lead] {
        // A load that was only dropped does not count.
        assert_eq!(
            (steps(&mut machine, &[Nothing]), machine.claim(LOADING)),
            (vec![Wait, Claim], Role::Wait)
        );
        assert_eq!(steps(&mut machine, &[OthersError, Nothing]), [Wait, Recover, Claim]);
        assert_eq!(machine.claim(LOADING), role);
    }
}

#[test]
fn a_circular_wait_becomes_a_load_that_reaches_no_store_or_an_error() {
    assert_eq!(steps(&mut claimed(STORES, LOADING), &[Circular, Value]), [Wait, Load, Commit]);
    assert_eq!(
        steps(&mut claimed(BACKGROUND, LOADING), &[Circular, Nothing]),
        [Wait, Recover, Failed]
    );
}

#[test]
fn a_soft_timeout_ends_a_wait_only_if_there_is_an_old_value() {
    let start = || claimed(BACKGROUND, MISSING);
    assert_eq!(steps(&mut start(), &[Nothing, SoftTimeout, Value]), [Spawn, Wait, Recover, Done]);
    let events = [Nothing, SoftTimeout, Nothing, HardTimeout, Nothing];
    assert_eq!(steps(&mut start(), &events), [Spawn, Wait, Recover, Wait, Recover, Failed]);
}

#[test]
fn nobody_waits_for_a_refresh_in_the_background() {
    let mut caller = claimed(BACKGROUND, DUE);
    assert_eq!(steps(&mut caller.for_job(), &[Value, Nothing]), [Load, Commit, Done]);
    assert_eq!(steps(&mut caller, &[Nothing]), [Spawn, Done]);
}

/// Follows every sequence of up to `depth` events and situations.
fn explore(machine: Machine, has_loaded: bool, depth: usize) {
    let step = machine.step();
    assert!(
        !(has_loaded && matches!(step, Load | Claim | Wait)),
        "{machine:?} went on after its load"
    );
    assert!(
        !(machine.plan().is_background && machine.is_leading()),
        "{machine:?} loads in its caller"
    );
    assert!(machine.plan().has_stores || !matches!(step, Announce | Fetch | Lease | Pause | Store));
    if depth == 0 || matches!(step, Done | Failed) {
        return;
    }
    let mut next: Vec<Machine> = Vec::new();
    let mut add = |change: &dyn Fn(&mut Machine)| {
        let mut changed = machine;
        change(&mut changed);
        next.extend((!next.contains(&changed)).then_some(changed));
    };
    if step == Claim {
        for found in [MISSING, LOADING, FAILED, DUE] {
            add(&|it| _ = it.claim(found));
        }
    } else {
        for event in [
            Value,
            Nothing,
            Error,
            OthersError,
            Circular,
            SoftTimeout,
            HardTimeout,
            LeaseGranted,
            LeaseTaken,
        ] {
            add(&|it| it.advance(event));
        }
    }
    for machine in next {
        explore(machine, has_loaded || step == Load, depth - 1);
    }
}

#[test]
fn whatever_happens_a_loader_runs_at_most_once_and_only_where_it_should() {
    for plan in [INLINE, STORES, BACKGROUND] {
        for is_reload in [false, true] {
            explore(Machine::new(Plan { is_reload, ..plan }), false, 14);
        }
    }
}
