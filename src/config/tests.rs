use std::{fs, path::Path};

use super::*;

const KEY: &str = "000102030405060708090a0b0c0d0e0f";

fn load(text: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    let variables = variables
        .iter()
        .map(|&(name, value)| (name.to_owned(), value.to_owned()));
    let source = Source::new(Some(Path::new("conf/g.toml")), text, variables);
    let config = Config::from_source(&source).map_err(|error| error.to_string())?;
    config
        .rehearse()
        .map(|()| config)
        .map_err(|error| source.locate(&error).to_string())
}

#[test]
fn the_shipped_examples_load_and_bind_loopback() {
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let examples: Vec<_> = files
        .filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "toml")
        })
        .collect();
    assert!(examples.len() >= 3);
    for path in examples {
        let config = Config::from_source(&Source::new(
            Some(&path),
            &fs::read_to_string(&path).unwrap(),
            [],
        ))
        .unwrap();
        config.rehearse().unwrap();
        assert!(
            config.api.listen.0.ip().is_loopback()
                && config
                    .gateway
                    .network
                    .bind
                    .iter()
                    .all(|ip| ip.is_loopback()),
            "{path:?}"
        );
    }
}

#[test]
fn the_commented_settings_of_the_reference_are_the_defaults() {
    let reference = include_str!("../../config/gateway.toml");
    let uncommented = reference.lines().map(|line| {
        line.strip_prefix('#')
            .filter(|rest| rest.starts_with(char::is_alphabetic))
            .unwrap_or(line)
    });
    let (spelled, default) = (
        load(&uncommented.collect::<Vec<_>>().join("\n"), &[]).unwrap(),
        load(reference, &[]).unwrap(),
    );
    assert_eq!(
        (spelled.api, spelled.gateway, spelled.log),
        (default.api, default.gateway, default.log)
    );
}

#[test]
fn the_commented_mikey_example_is_sound_and_reads_its_secret_from_a_file() {
    let reference = include_str!("../../config/gateway.toml");
    let example = reference
        .split_once("# [mikey]")
        .unwrap()
        .1
        .split_once("\n[")
        .unwrap()
        .0;
    let lines = example.lines().filter_map(|line| line.strip_prefix("# "));
    let lines: Vec<_> = lines
        .filter(|line| !line.starts_with(char::is_uppercase))
        .collect();
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("kms-trk"),
        format!("\u{feff}{KEY}{KEY}\r\n"),
    )
    .unwrap();
    let source = Source::new(
        Some(&folder.path().join("g.toml")),
        &format!("[mikey]\n{}", lines.join("\n")),
        [],
    );
    let config = Config::from_source(&source).unwrap();
    assert_eq!(
        config.rehearse().unwrap_err().path,
        ["mikey", "kms", "0", "token_file"]
    );
    let kmss = config.mikey.unwrap().kms;
    assert_eq!(
        hex::encode(kmss[0].trk.as_ref().unwrap().key.expose()),
        KEY.repeat(2)
    );
    assert_eq!(kmss.len(), 3);
}

#[test]
fn mikey_errors_name_the_line_and_the_field() {
    let home = "[[mikey.kms]]\nuri = 'h'\nrole = 'home'";
    let online = format!("{home}\nurl = 'https://127.0.0.1:1'\ntoken = 't'");
    let other = format!("{online}\n[[mikey.kms]]\nuri = 'o'");
    for (rest, expected) in [
        ("refresh_s = 0".into(), "line 3: mikey.refresh_s"),
        ("issuers.gmk = ['*@*']".into(), "line 3: mikey.issuers.gmk"),
        (
            "redirect_policy.hold = true".into(),
            "line 3: mikey.redirect_policy: hold",
        ),
        (
            "redirect_policy.require_signed = true".into(),
            "needs redirect_signers",
        ),
        (home.into(), "url: give this or files"),
        (
            format!("{online}\nca_file = 'none'"),
            "line 8: mikey.kms.0.ca_file",
        ),
        (
            format!("{online}\ntrk = {{id = '00000001', key_file = 'none'}}"),
            "line 8: mikey.kms.0.trk.key_file",
        ),
        (
            format!("{other}\nrole = 'home'"),
            "line 10: mikey.kms.1.role",
        ),
        (
            format!("{other}\nrole = 'external'\nurl = 'x'"),
            "line 11: mikey.kms.1.url",
        ),
        (format!("{online}\n{home}"), "line 9: mikey.kms.1.uri"),
    ] {
        let error = load(&format!("[mikey]\nidentity = 'sip:g@h'\n{rest}"), &[]).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn errors_name_the_line_and_the_field() {
    let call = "[calls.c]\nrole = \"controlling\"\n\n[calls.c.legs.a.peer]\nmedia = \"127.0.0.1:5000\"\nfloor_key = \"nope\"";
    for (text, expected) in [
        (
            "[network]\n\nwokers = 2",
            "line 3: network.wokers: unknown field",
        ),
        ("[network]\nwokers = 2", "Did you mean `workers`?"),
        ("[netwrok]", "Did you mean `network`?"),
        (
            "[network]\nports = \"9-1\"",
            "line 2: network.ports: expected a range",
        ),
        (
            "[network]\nbind = \"0.0.0.0\"",
            "line 2: network.bind: a wildcard address needs network.advertise",
        ),
        (
            "\n[api]\nlisten = \"0.0.0.0:1\"\ntoken = \"t\"",
            "line 3: api.listen: off loopback",
        ),
        (
            "[api]\ntoken_file = \"gone\"",
            "line 2: api.token_file: cannot read conf/gone",
        ),
        ("[api]\r\n\r\nlisten = ", "line 3: "),
        ("[keys.k]\nid = \"20000001\"", "line 1: keys.k.key: missing"),
        (
            call,
            "line 6: calls.c.legs.a.peer.floor_key: there is no key named \"nope\"",
        ),
    ] {
        let error = load(text, &[]).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_cluster_needs_two_settings_on_loopback_and_protection_off_it() {
    let cluster =
        |etcd: &str, rest: &str| load(&format!("[cluster]\netcd = [{etcd}]\n{rest}"), &[]);
    let (local, node) = (
        "'http://127.0.0.1:2379/', 'http://[::1]:2379'",
        "node = 'a'",
    );
    let config = cluster(local, node).unwrap().cluster.unwrap();
    assert_eq!(config.etcd[0].text, "http://127.0.0.1:2379");
    let keyed = "node = 'a'\nkey_file = 'absent'";
    for (etcd, rest, fault) in [
        ("", node, "cluster.etcd: give"),
        ("'127.0.0.1:2379'", node, "expected a URL"),
        ("'http://user:secret@127.0.0.1'", node, "expected a URL"),
        (local, "", "cluster.node"),
        (local, "node = '../a'", "cluster.node"),
        (local, "node = 'a'\nlease_s = 1", "cluster.lease_s"),
        (local, "node = 'a'\netcd_user = 'u'", "etcd_password_file"),
        (local, keyed, "conf/absent is missing"),
        ("'https://192.0.2.1:2379'", node, "cluster.key_file"),
        ("'https://192.0.2.1:2379'", keyed, "cluster.etcd_ca"),
        ("'http://192.0.2.1:2379'", keyed, "allow_insecure_etcd"),
    ] {
        let error = cluster(etcd, rest).unwrap_err();
        assert!(
            error.contains(fault) && !error.contains("secret"),
            "{error}"
        );
    }
}

#[test]
fn errors_never_quote_a_secret() {
    for line in [
        format!("key = \"{KEY}0\""),
        format!("key = {KEY}"),
        format!("key = \"{KEY}"),
        format!("revoked = \"{KEY}\""),
        format!("{KEY} = 1"),
    ] {
        let error = load(&format!("[keys.k]\nid = \"20000001\"\n{line}"), &[]).unwrap_err();
        assert!(!error.contains(&KEY[8..24]), "{error}");
    }
}

#[test]
fn the_environment_overrides_the_file() {
    let variables = [
        ("MCX_NETWORK_WORKERS", "3"),
        ("MCX_API_TOKEN", "12345"),
        ("MCX_NETWORK_PORTS", "100-200"),
        ("MCX_OTHER_THING", "1"),
    ];
    let config = load(
        "[network]\nworkers = 1\n[api]\ntoken_file = \"gone\"",
        &variables,
    )
    .unwrap();
    assert_eq!(
        (
            config.gateway.network.workers,
            config.gateway.network.ports.0.0
        ),
        (3, 100..=200)
    );
    assert_eq!(config.api.token.unwrap().0, "12345".parse().unwrap());
    assert!(
        load("", &[("MCX_NETWORK_DSCP", "99")])
            .unwrap_err()
            .starts_with("environment variable MCX_NETWORK_DSCP: network.dscp")
    );
}

#[test]
fn the_variables_of_kubernetes_services_are_no_settings() {
    let url = "tcp://127.0.0.9:8470";
    let variables = [
        ("MCX_API_SERVICE_HOST", "127.0.0.9"),
        ("MCX_API_SERVICE_PORT", "8470"),
        ("MCX_API_SERVICE_PORT_HTTP_ALT", "8470"),
        ("MCX_API_PORT", url),
        ("MCX_API_PORT_8470_TCP", url),
        ("MCX_METRICS_PORT_9470_TCP_ADDR", "127.0.0.9"),
        ("MCX_NETWORK_PORT_20000_UDP_PROTO", "udp"),
        ("MCX_CLUSTER_ETCD_PORT", url),
        ("MCX_CLUSTER_ETCD_PORT_2379_TCP_PORT", "2379"),
        ("MCX_NETWORK_HOPS_PER_PORT", "7"),
    ];
    let config = load("", &variables).unwrap();
    assert!(config.cluster.is_none());
    assert_eq!(config.gateway.network.hops_per_port, 7);
    let slip = load("", &[("MCX_API_PORT", "8470")]).unwrap_err();
    assert!(slip.contains("MCX_API_PORT"), "{slip}");
}

#[test]
fn keys_can_come_from_files() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("k.hex"),
        format!("\u{feff}0x{}\r\n", KEY.to_uppercase()),
    )
    .unwrap();
    let text = format!("[keys.k]\nid = \"20000001\"\nkey_file = \"k.hex\"\nrand = \"{KEY}\"");
    let config =
        Config::from_source(&Source::new(Some(&folder.path().join("g.toml")), &text, [])).unwrap();
    assert_eq!(
        config.declared.keys["k"].key,
        config.declared.keys["k"].rand
    );
}

#[test]
fn slips_of_pasting_are_named() {
    for (text, cause) in [
        (
            "[log]\nlevel =\u{a0}\"info\"",
            "line 2: the line has a typographic space (U+00A0)",
        ),
        (
            "[log]\nlevel = \u{201c}info\u{201d}",
            "line 2: the line has a typographic quote (U+201C)",
        ),
        ("[network]\nworkers = '2'", "expected a whole number"),
        ("[network]\nworker_nice = 'low'", "expected a whole number"),
        ("[network]\nworker_nice = -500", "-20"),
    ] {
        let error = load(text, &[]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
