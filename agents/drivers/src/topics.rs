//! MQTT's topic filters.
//!
//! A broker may send a message once for each subscription that it fits. So filters that overlap share one that covers them all.

pub(crate) fn matches(filter: &str, topic: &str) -> bool {
    let mut levels = topic.split('/');
    let reserved = topic.starts_with('$') && filter.starts_with(['+', '#']);
    let fit = filter
        .split('/')
        .all(|wanted| wanted == "#" || levels.next().is_some_and(|level| wanted == "+" || wanted == level));
    fit && !reserved && (filter.ends_with('#') || levels.next().is_none())
}

/// The narrowest filter that covers both, if some topic fits both.
pub(crate) fn union(one: &str, other: &str) -> Option<String> {
    let (mut levels, mut joined) = ([one, other].map(|filter| filter.split('/')), Vec::new());
    if one.starts_with('$') != other.starts_with('$') {
        return None;
    }
    loop {
        joined.push(match levels.each_mut().map(Iterator::next) {
            [Some("#"), _] | [_, Some("#")] => return Some([joined, vec!["#"]].concat().join("/")),
            [None, None] => return Some(joined.join("/")),
            [Some("+"), Some(_)] | [Some(_), Some("+")] => "+",
            [Some(one), Some(other)] if one == other => one,
            _ => return None,
        });
    }
}

/// The filter to subscribe to for another one, so that it overlaps none of the `subscribed` that it does not cover.
pub(crate) fn cover(filter: &str, subscribed: &[String]) -> String {
    let widen = |cover: &String| subscribed.iter().filter_map(|other| union(cover, other)).find(|wider| wider != cover);
    std::iter::successors(Some(filter.to_owned()), widen).last().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_stand_for_levels() {
        let fit = [
            ("a/b", "a/b"),
            ("a/+", "a/b"),
            ("a/#", "a"),
            ("a/#", "a/b/c"),
            ("+/+", "/b"),
            ("#", "ä"),
            ("$a/#", "$a/b"),
        ];
        let unfit = [("a", "a/b"), ("a/b", "a"), ("a/+", "a"), ("a/+", "a/b/c"), ("a/#", "b"), ("#", "$SYS/a")];
        assert!(fit.iter().all(|(filter, topic)| matches(filter, topic)));
        assert!(!unfit.iter().any(|(filter, topic)| matches(filter, topic)));
    }

    #[test]
    fn filters_that_overlap_get_one_that_covers_them() {
        let subscribed = ["a/+/c", "a/x/d", "b", "$SYS/load"].map(str::to_owned);
        let covers = ["a/b/+", "a/b/c", "b/#", "b/c", "#", "a/b"].map(|filter| cover(filter, &subscribed));
        assert_eq!(covers, ["a/+/+", "a/+/c", "b/#", "b/c", "#", "a/b"]);
    }
}
