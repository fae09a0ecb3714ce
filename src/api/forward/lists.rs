//! Makes one page of calls from every node's.

use serde_json::Value;

/// Merges `others` into `page`. Each has calls in name order under `field`, and a `next`.
pub(super) fn merge(page: &mut Value, mut others: Vec<Value>, field: &str, limit: usize) {
    let name = |call: &Value| call["name"].as_str().unwrap_or_default().to_owned();
    let (mut calls, mut ends) = (Vec::new(), Vec::new());
    for part in std::iter::once(&mut *page).chain(&mut others) {
        ends.extend(part["next"].as_str().map(str::to_owned));
        if let Some(Value::Array(items)) = part.get_mut(field) {
            calls.append(items);
        }
    }
    // Past the end of one node's page, that node may have calls that are not here.
    let end = ends.into_iter().min();
    calls.retain(|call| end.as_ref().is_none_or(|end| name(call) <= *end));
    calls.sort_by_cached_key(name);
    // A call that has just moved may be in two pages.
    calls.dedup_by_key(|call| name(call));
    let next = if calls.len() > limit {
        calls.truncate(limit);
        calls.last().map(name)
    } else {
        end
    };
    page[field] = calls.into();
    page["next"] = next.into();
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn paging_yields_every_call_once_even_if_a_node_ends_its_pages_early() {
        let nodes: [(&[&str], usize); 3] = [
            (&["a", "b", "g"], 1),
            (&["c", "d", "e", "h"], 3),
            (&["e", "f"], 3),
        ];
        let (mut after, mut listed) = (Some(String::new()), Vec::new());
        while let Some(start) = after {
            let mut pages = Vec::from(nodes.map(|(names, size)| {
                let rest: Vec<_> = names.iter().filter(|name| ***name > *start).collect();
                let items: Vec<_> = rest
                    .iter()
                    .take(size)
                    .map(|name| json!({"name": name}))
                    .collect();
                json!({"items": items, "next": (rest.len() > size).then(|| rest[size - 1])})
            }));
            let mut page = pages.remove(0);
            merge(&mut page, pages, "items", 3);
            let items = page["items"].as_array().unwrap();
            assert!(items.len() <= 3);
            listed.extend(
                items
                    .iter()
                    .map(|item| item["name"].as_str().unwrap().to_owned()),
            );
            after = page["next"].as_str().map(str::to_owned);
        }
        assert_eq!(listed.concat(), "abcdefgh");
    }
}
