//! The JSON functions. Newer versions also take JSON5 and JSONB, and compare keys after decoding their escapes.

use std::sync::LazyLock;

use regex::Regex;
use serde::de::IgnoredAny;

use super::{ask_bundled, has_plain_characters, is_plain_number, plain_text};
use crate::change::Value;

pub(super) fn holds(name: &str, values: &[Value<'_>]) -> bool {
    match (name, values) {
        ("json_valid", [text]) => plain_text(text).is_some() || matches!(text, Value::Integer(_)),
        ("json_array" | "json_object" | "json_quote", _) => values.iter().all(|value| {
            has_plain_characters(value) && !plain_text(value).is_some_and(|text| text.contains(char::is_control))
        }),
        ("->" | "->>" | "json" | "json_array_length" | "json_extract" | "json_type", [document, paths @ ..]) => {
            let Some(text) = plain_text(document) else { return matches!(document, Value::Null) };
            let gives_value = matches!(name, "->>" | "json_extract");
            serde_json::from_str::<IgnoredAny>(text).is_ok()
                && paths.iter().all(|path| {
                    finds_alike(text, path, name.starts_with('-')) && (!gives_value || reads_alike(document, path))
                })
        }
        _ => false,
    }
}

fn finds_alike(document: &str, path: &Value<'_>, may_be_short: bool) -> bool {
    static PATTERNS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
        [
            r#"^\$(?:\.[^.\["\\]+|\."[^"\\]+"|\[(?:#-)?[0-9]{1,9}\])*$"#,
            "^[A-Za-z][A-Za-z0-9_]*$",
            r#""(?:[^"\\]|\\.)*""#,
        ]
        .map(|text| Regex::new(text).expect("the pattern is valid"))
    });
    let [full, short, string] = &*PATTERNS;
    let Some(path) = plain_text(path) else { return may_be_short && matches!(path, Value::Integer(0..1_000_000_000)) };
    let is_escaped_key = |found: regex::Match<'_>| {
        found.as_str().contains('\\')
            && document[found.end()..].trim_start().starts_with(':')
            && !serde_json::from_str::<String>(found.as_str())
                .is_ok_and(|key| !path.contains(&key) && !key.contains('\0'))
    };
    (full.is_match(path) || (may_be_short && short.is_match(path)))
        && !(document.contains('\\') && string.find_iter(document).any(is_escaped_key))
}

/// Whether the element becomes the same SQL value.
fn reads_alike(document: &Value<'_>, path: &Value<'_>) -> bool {
    let Some(element) = ask_bundled("SELECT ? -> ?", &[document, path]) else { return false };
    let element = element.unwrap_or_default();
    match element.as_bytes().first() {
        Some(b'"') => serde_json::from_str::<String>(&element).is_ok_and(|text| !text.contains('\0')),
        Some(b'-' | b'0'..=b'9') => {
            element.parse::<i64>().is_ok_and(|whole| whole > i64::MIN) || is_plain_number(&element)
        }
        _ => true,
    }
}
