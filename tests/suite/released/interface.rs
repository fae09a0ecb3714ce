//! Every route, field, command, flag, setting, event and metric of a release is still offered.

use std::{collections::BTreeMap, fs, path::Path};

use serde_json::Value;

use super::{
    Release, assert_none,
    daemon::{Daemon, run},
    openapi::Outline,
};

#[test]
fn every_route_and_field_is_described_and_every_route_is_served() {
    for release in Release::all() {
        let mut daemon = Daemon::configure(&release);
        daemon.start();
        let released = Outline::of(&release.json("openapi.json"));
        let present = Outline::of(&daemon.get("/v1/openapi.json"));
        assert!(
            released
                .offered
                .contains("PUT /v1/calls/{name} request.legs.*.peer.nat is boolean")
        );

        // The first release described a list of KMSs as `{"only": [...]}`, which it never accepted.
        let was_wrong = |line: &str| {
            ["checkpoint.initiator", "checkpoint.receiver"]
                .iter()
                .any(|list| {
                    line.contains(&format!("{list}.only"))
                        || line.ends_with(&format!("{list} is object"))
                })
        };
        let gone = released.offered.difference(&present.offered);
        let gone = gone.filter(|line| !was_wrong(line));
        let mut faults: Vec<_> = gone.map(|line| format!("gone: {line}")).collect();
        for (object, field) in present.required.difference(&released.required) {
            if released.offered.contains(object) {
                faults.push(format!("newly required: {field} in {object}"));
            }
        }

        // The body is no JSON, so that no route acts on it.
        let refusal = |method: &str, path: &str| {
            let mut response = daemon.send(method, path, if method == "GET" { "" } else { "?" });
            if !matches!(response.status().as_u16(), 404 | 405) {
                return None;
            }
            let problem = response.body_mut().read_to_string().unwrap();
            Some(serde_json::from_str::<Value>(&problem).unwrap()["detail"].clone())
        };
        let unserved = [
            refusal("GET", "/v1/no-such-route"),
            refusal("PUT", "/healthz"),
        ];
        assert!(unserved.iter().all(Option::is_some));
        for (method, path) in &released.routes {
            if unserved.contains(&refusal(method, &path.replace(['{', '}'], ""))) {
                faults.push(format!("not served: {method} {path}"));
            }
        }
        assert_none(&faults);
    }
}

#[test]
fn the_requests_of_a_release_are_taken_and_bring_the_same_metrics_and_audit_entries() {
    for release in Release::all() {
        let mut daemon = Daemon::configure(&release);
        daemon.start();
        let inputs: Value = release.json("inputs.json");
        for pair in inputs["documents"].as_array().unwrap() {
            daemon.put(pair[0].as_str().unwrap(), &pair[1]);
        }
        for order in ["grant", "revoke"] {
            let path = format!("/v1/calls/group/floor/{order}");
            daemon.text("POST", &path, r#"{"leg": "console"}"#);
        }

        let metrics = daemon.text("GET", "/metrics", "");
        let mut faults: Vec<String> = release.json("metrics.json");
        faults.retain(|series| !metrics.lines().any(|line| is_sample_of(series, line)));

        let log = daemon.audit_log();
        let released: BTreeMap<String, BTreeMap<String, Value>> = release.json("audit.json");
        for kind in [
            "key.put",
            "bearer.put",
            "call.put",
            "order.grant",
            "order.revoke",
        ] {
            let has_all_fields = |entry: &Value| {
                entry["type"] == kind
                    && released[kind]
                        .keys()
                        .all(|field| entry.get(field).is_some())
            };
            if !log.iter().any(has_all_fields) {
                faults.push(format!("no audit entry is like {:?}", released[kind]));
            }
        }
        assert_none(&faults);
    }
}

/// Many events need a cluster, a failure or hours to come about, so this looks at the source.
#[test]
fn every_event_type_and_cluster_metric_is_still_named_in_the_source() {
    let source = product_source(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    for release in Release::all() {
        let mut names: Vec<String> = release.json("events.json");
        let etcd: Value = release.json("etcd.json");
        let metrics = etcd["metrics"].as_array().unwrap().iter();
        let metrics =
            metrics.filter_map(|line| line.as_str()?.strip_prefix("# TYPE ")?.split(' ').next());
        names.extend(metrics.map(str::to_owned));
        names.retain(|name| !source.contains(&format!("\"{name}\"")));
        assert_none(&names);
    }
}

#[test]
fn every_command_has_its_flags_variables_and_defaults() {
    for release in Release::all() {
        let commands: BTreeMap<String, Vec<String>> = release.json("commands.json");
        let mut faults = Vec::new();
        for (command, terms) in commands {
            let words: Vec<_> = command.split_whitespace().chain(["-h"]).collect();
            let (code, help, said) = run(&words);
            assert_eq!(code, 0, "{command}: {said}");
            let gone = terms.iter().filter(|term| !has_term(&help, term));
            faults.extend(gone.map(|term| format!("{command}: {term}")));
        }
        assert_none(&faults);
    }
}

#[test]
fn every_setting_is_known_and_the_examples_pass_the_check() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("gateway.toml");
    let check = |path: &Path| run(&["check", "--config", path.to_str().unwrap()]);
    for release in Release::all() {
        let tables: BTreeMap<String, Vec<String>> = release.json("settings.json");
        let mut faults = Vec::new();
        for (table, keys) in tables {
            // Most keys refuse this value, but none in the words that refuse an unknown key.
            let is_unknown = |key: &str| {
                fs::write(&path, format!("{table}\n{key} = 1\n")).unwrap();
                check(&path).2.contains("unknown field")
            };
            assert!(is_unknown("no_such_key"), "{table}");
            let gone = keys.iter().filter(|key| is_unknown(key));
            faults.extend(gone.map(|key| format!("{table} {key}")));
        }
        for example in fs::read_dir(release.path("examples")).unwrap() {
            let (code, _, said) = check(&example.unwrap().path());
            if code != 0 {
                faults.push(said);
            }
        }
        assert_none(&faults);
    }
}

/// `series` is a whole `# TYPE` line, or the start of a sample's line.
fn is_sample_of(series: &str, line: &str) -> bool {
    let rest = line.strip_prefix(series);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '"']))
}

/// Whether `help` has `term`, and not only a longer word that starts with it.
fn has_term(help: &str, term: &str) -> bool {
    let continues = |next: char| next.is_alphanumeric() || matches!(next, '-' | '_');
    help.split(term)
        .skip(1)
        .any(|rest| !rest.starts_with(continues))
}

/// The Rust files under `path`, without the tests and the lab tools, which only consume events.
fn product_source(path: &Path) -> String {
    let name = path.file_name().unwrap().to_str().unwrap();
    if matches!(name, "lab" | "tests" | "tests.rs") {
        String::new()
    } else if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        entries
            .map(|entry| product_source(&entry.unwrap().path()))
            .collect()
    } else if name.ends_with(".rs") {
        fs::read_to_string(path).unwrap()
    } else {
        String::new()
    }
}
