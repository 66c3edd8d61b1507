//! Plants' labels, and selectors over them.

use waterbear_proto::PlantEntry;

/// In a selector, this key stands for the plant's name.
const NAME: &str = "name";
const MAX_BYTES: usize = 63;

fn is_word(text: &str) -> bool {
    let plain = |character: char| character.is_ascii_alphanumeric() || "-_./".contains(character);
    (1..=MAX_BYTES).contains(&text.len()) && text.chars().all(plain)
}

/// Checks that a key and a value can be a plant's label. An error says why not.
pub fn check_label(key: &str, value: &str) -> Result<(), String> {
    match is_word(key) && is_word(value) {
        true if key == NAME => Err(format!("`{NAME}` is no label; a selector can use it for the plant's name")),
        true => Ok(()),
        false => Err(format!("`{key}={value}` is no label; each side has 1 to {MAX_BYTES} letters, digits and -_./")),
    }
}

#[derive(Debug)]
struct Term {
    key: String,
    /// Without one, any will do.
    value: Option<String>,
    negated: bool,
}

/// Selects plants by their labels. A plant matches if every term holds, so an empty selector matches all.
#[derive(Debug)]
pub struct Selector(Vec<Term>);

impl Selector {
    /// Parses terms between commas, each of the form `KEY=VALUE`, `KEY!=VALUE`, `KEY` or `!KEY`.
    pub fn parse(text: &str) -> Result<Selector, String> {
        let term = |text: &str| {
            let (key, value, negated) = match (text.split_once("!="), text.split_once('=')) {
                (Some((key, value)), _) => (key, Some(value), true),
                (_, Some((key, value))) => (key, Some(value.strip_prefix('=').unwrap_or(value)), false),
                _ => (text.strip_prefix('!').unwrap_or(text), None, text.starts_with('!')),
            };
            let (key, value) = (key.trim(), value.map(str::trim));
            match is_word(key) && value.is_none_or(|value| is_word(value) || (key == NAME && !value.is_empty())) {
                true => Ok(Term { key: key.to_owned(), value: value.map(str::to_owned), negated }),
                false => Err(format!("`{text}` is not of the form KEY=VALUE, KEY!=VALUE, KEY or !KEY")),
            }
        };
        let terms = text.split(',').map(str::trim).filter(|_| !text.is_empty());
        terms.map(term).collect::<Result<_, _>>().map(Selector)
    }

    /// Whether every term holds for this plant. The key `name` stands for the plant's name.
    pub fn matches(&self, plant: &PlantEntry) -> bool {
        self.0.iter().all(|Term { key, value, negated }| {
            let found = if key == NAME { Some(&plant.name) } else { plant.labels.get(key) };
            found.is_some_and(|found| value.as_ref().is_none_or(|value| value == found)) != *negated
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plant_matches_if_every_term_holds() {
        let labels = [("site".to_owned(), "lyon".to_owned())].into();
        let plant = PlantEntry { name: "Line 2".to_owned(), labels, ..PlantEntry::default() };
        let matches = |text| Selector::parse(text).map(|selector| selector.matches(&plant)).ok();
        for text in ["", "site", "site = lyon", "site==lyon, !tier", "tier!=a", "name=Line 2"] {
            assert_eq!(matches(text), Some(true), "{text}");
        }
        for text in ["!site", "site=Lyon", "site,tier", "site!=lyon", "name=Line"] {
            assert_eq!(matches(text), Some(false), "{text}");
        }
        for text in [" ", ",", "site=", "=lyon", "site=lyon,", "site in (a)", "!site=lyon"] {
            assert_eq!(matches(text), None, "a slip must not widen `{text}` to every plant");
        }
    }
}
