//! `load --video` against a gateway of its own.

use serde_json::Value;

use crate::support::*;

#[test]
fn load_drives_video_in_both_roles() {
    for (role, copies) in [("participating", 1), ("controlling", 3)] {
        let flags = format!(
            "load --video --role {role} --clients mixed --calls 2 --members 4 --rate 100 --duration 2 --burst 0.5 --json"
        );
        let (code, report, said) = run(&flags.split(' ').collect::<Vec<_>>());
        assert_eq!(code, 0, "{said}");
        let report: Value = serde_json::from_str(&report).unwrap();
        let count = |path| report.pointer(path).unwrap().as_u64().unwrap();
        assert!(count("/floor/granted") > 0, "{report}");
        assert_eq!(count("/voice/expected"), copies * count("/voice/sent"));
        assert_eq!(count("/voice/lost"), 0, "{report}");
    }
}
