//! The names of a call's rows: `CALL` for the call, and `CALL/LEG` for each leg.
//!
//! A slash in a name is stored as a control character, which no name may have. So every name that
//! the first release allowed is stored as it was then, and that release can still split the others.

const STORED_SLASH: &str = "\u{1f}";

pub(crate) fn of_call(call: &str) -> String {
    call.replace('/', STORED_SLASH)
}

pub(crate) fn of_leg(call: &str, leg: &str) -> String {
    format!("{}/{}", of_call(call), of_call(leg))
}

/// The call that a row belongs to.
pub(crate) fn call(row: &str) -> String {
    let call = row.split_once('/').map_or(row, |(call, _)| call);
    call.replace(STORED_SLASH, "/")
}

/// `None` for a row of the call itself.
pub(crate) fn leg(row: &str) -> Option<String> {
    let (_, leg) = row.split_once('/')?;
    Some(leg.replace(STORED_SLASH, "/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slash_in_a_name_is_told_from_the_one_between_names() {
        assert_eq!(of_leg("a%2Fb", "c"), "a%2Fb/c");
        let rows = [of_leg("a/b", "c"), of_leg("a", "b/c"), of_call("a/b/c")];
        let names = rows.map(|row| (call(&row), leg(&row)));
        let expected = [("a/b", Some("c")), ("a", Some("b/c")), ("a/b/c", None)];
        assert_eq!(
            names,
            expected.map(|(call, leg)| (call.to_owned(), leg.map(str::to_owned)))
        );
    }
}
