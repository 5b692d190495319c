//! The condition under which every SQLite gives an expression the same value.
//!
//! It is SQL, with a call of [`REQUIRE`] for each conversion or function whose result may depend on the version.
//! What the columns' affinities already settle is left out, so `lower(email)` of a `TEXT` column needs nothing.

use super::agreement::{self, rule};
use super::expression::{Form, Node};
use crate::change::Value;
use crate::sqlite::format::syntax::literal;

/// Takes the name of the index or column, a rule of [`agreement::holds`], and values. It gives 1, or fails.
pub(super) const REQUIRE: &str = "_rollforward_require";

/// Functions that only turn their arguments into text, only into numbers, or not at all.
const OF_TEXT: &[&str] = &["||", "concat", "hex", "lower", "octet_length", "upper"];
const OF_NUMBERS: &[&str] = &[
    "abs", "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "ceil", "ceiling", "cos", "cosh", "degrees",
    "exp", "floor", "ln", "mod", "pi", "pow", "power", "radians", "sign", "sin", "sinh", "sqrt", "tan", "tanh",
    "trunc", "zeroblob",
];
const OF_ANYTHING: &[&str] = &["likelihood", "likely", "max", "min", "nullif", "typeof", "unlikely"];
const GIVING_NO_REAL: &[&str] = &[
    "date",
    "datetime",
    "format",
    "instr",
    "length",
    "ltrim",
    "printf",
    "replace",
    "rtrim",
    "strftime",
    "substr",
    "substring",
    "time",
    "trim",
    "typeof",
];
const GIVING_NO_TEXT: &[&str] = &["glob", "instr", "julianday", "length", "like", "round", "sign", "unixepoch"];

/// `None` where nothing needs to be shown.
pub(super) type Condition = Option<String>;

pub(super) fn all(conditions: impl IntoIterator<Item = Condition>) -> Condition {
    let mut parts = Vec::new();
    for condition in conditions.into_iter().flatten() {
        if !parts.contains(&condition) {
            parts.push(condition);
        }
    }
    (!parts.is_empty()).then(|| parts.join(" AND "))
}

/// `condition`, for the rows that pass `test`.
pub(super) fn only_if(test: &str, condition: Condition) -> Condition {
    choose(test, condition, None)
}

fn choose(test: &str, then: Condition, otherwise: Condition) -> Condition {
    let [first, second] = [&then, &otherwise].map(|branch| branch.as_deref().unwrap_or("1"));
    (then.is_some() || otherwise.is_some()).then(|| format!("CASE WHEN {test} THEN {first} ELSE {second} END"))
}

pub(super) struct Prover<'a> {
    /// What a refusal names, such as "index by_price".
    pub(super) subject: &'a str,
    /// That of each column. A rowid has "ROWID".
    pub(super) affinities: &'a [&'static str],
}

impl Prover<'_> {
    pub(super) fn value(&self, node: &Node) -> Condition {
        let parts = &node.parts[..];
        let each = |rule: &str| all(parts.iter().map(|part| self.converted(part, rule)));
        let values = || all(parts.iter().map(|part| self.value(part)));
        match &node.form {
            Form::Literal(_) | Form::Blob | Form::Column(_) => None,
            Form::Decimal if agreement::is_plain_number(&node.sql) => None,
            Form::Decimal => self.require("the number", [literal(&node.sql)]),
            Form::Unknown => self.require("the expression", [literal(&node.sql)]),
            Form::Same | Form::Plus => values(),
            Form::Cast("TEXT" | "BLOB") => each(rule::TEXT),
            Form::Cast(_) | Form::Arithmetic | Form::Truth => each(rule::NUMBER),
            Form::Compare => all([values(), all(parts[1..].iter().map(|other| self.comparison(&parts[0], other)))]),
            Form::And | Form::Or => self.lazily(node, |part| self.converted(part, rule::NUMBER)),
            Form::Case => self.case(parts),
            Form::Call(name) => match name.as_str() {
                "coalesce" | "ifnull" => parts.iter().rfold(None, |rest, part| {
                    all([self.value(part), only_if(&format!("({}) IS NULL", part.sql), rest)])
                }),
                name if OF_TEXT.contains(&name) => each(rule::TEXT),
                name if OF_NUMBERS.contains(&name) => each(rule::NUMBER),
                name if OF_ANYTHING.contains(&name) => values(),
                name => all([values(), self.require(name, parts.iter().map(|part| part.sql.clone()))]),
            },
        }
    }

    /// Where only its truth matters, and so NULL is as good as 0.
    pub(super) fn truth(&self, node: &Node) -> Condition {
        let node = node.core();
        match (&node.form, &node.parts[..]) {
            (Form::And | Form::Or, _) => self.lazily(node, |part| self.truth(part)),
            (Form::Call(name), [text]) if name == "json_valid" => {
                all([self.value(text), only_if(&format!("({}) NOT NULL", text.sql), self.value(node))])
            }
            _ => self.converted(node, rule::NUMBER),
        }
    }

    /// Where a column with this affinity holds it.
    pub(super) fn stored(&self, node: &Node, affinity: &str) -> Condition {
        all([self.value(node), self.coercion(node, affinity)])
    }

    /// The right side of `AND` and `OR` counts only if the left does not decide. It may fail otherwise.
    fn lazily(&self, node: &Node, prove: impl Fn(&Node) -> Condition) -> Condition {
        let (left, right) = (&node.parts[0], &node.parts[1]);
        let test = format!("coalesce(NOT ({}), 2) <> {}", left.sql, u8::from(node.form == Form::And));
        all([prove(left), only_if(&test, prove(right))])
    }

    fn case(&self, parts: &[Node]) -> Condition {
        match parts {
            [test, result, rest @ ..] => {
                all([self.truth(test), choose(&test.sql, self.value(result), self.case(rest))])
            }
            last => last.first().and_then(|result| self.value(result)),
        }
    }

    /// The rules of "Datatypes In SQLite", section 4.2.
    fn comparison(&self, left: &Node, right: &Node) -> Condition {
        let affinity = match [left, right].map(|side| self.affinity(side)) {
            _ if right.core().form == Form::Literal(Value::Null) => return None,
            [None, None] => return None,
            [Some(only), None] | [None, Some(only)] => only,
            [Some("TEXT" | "BLOB"), Some("TEXT" | "BLOB")] => return None,
            _ => "NUMERIC",
        };
        all([left, right].map(|side| self.coercion(side, affinity)))
    }

    fn affinity(&self, node: &Node) -> Option<&'static str> {
        match node.core().form {
            Form::Column(place) => Some(self.affinities[place]),
            Form::Cast(affinity) => Some(affinity),
            _ => None,
        }
    }

    fn coercion(&self, node: &Node, affinity: &str) -> Condition {
        match affinity {
            "BLOB" => None,
            "TEXT" => self.conversion(node, rule::TEXT),
            _ => self.conversion(node, rule::AFFINITY),
        }
    }

    fn converted(&self, node: &Node, rule: &str) -> Condition {
        all([self.value(node), self.conversion(node, rule)])
    }

    fn conversion(&self, node: &Node, rule: &str) -> Condition {
        let is_needed = match &node.core().form {
            Form::Literal(value) => !agreement::holds(rule, std::slice::from_ref(value)),
            _ if rule == rule::TEXT => self.classes(node).0,
            _ => self.classes(node).1,
        };
        is_needed.then(|| self.require(rule, [node.sql.clone()]))?
    }

    /// Whether it may be a real, and whether it may be text or a blob.
    fn classes(&self, node: &Node) -> (bool, bool) {
        match &node.form {
            Form::Column(place) => match self.affinities[*place] {
                "ROWID" => (false, false),
                affinity => (affinity != "TEXT", true),
            },
            Form::Same | Form::Plus => self.classes(&node.parts[0]),
            Form::Cast("TEXT" | "BLOB") | Form::Blob | Form::Literal(Value::Text(_)) => (false, true),
            Form::Cast("INTEGER") | Form::Literal(_) | Form::Compare | Form::Truth | Form::And | Form::Or => {
                (false, false)
            }
            Form::Cast(_) | Form::Arithmetic | Form::Decimal => (true, false),
            Form::Call(name) => {
                let is_among = |names: &[&str]| names.contains(&name.as_str());
                (!is_among(OF_TEXT) && !is_among(GIVING_NO_REAL), !is_among(GIVING_NO_TEXT))
            }
            Form::Case | Form::Unknown => (true, true),
        }
    }

    fn require(&self, rule: &str, values: impl IntoIterator<Item = String>) -> Condition {
        let arguments: Vec<_> = [literal(self.subject), literal(rule)].into_iter().chain(values).collect();
        Some(format!("{REQUIRE}({})", arguments.join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn condition(sql: &str) -> String {
        let names = ["id", "name", "price", "any"].map(str::to_owned);
        let prover = Prover { subject: "i", affinities: &["ROWID", "TEXT", "REAL", "BLOB"] };
        let condition = prover.truth(&Node::parse(&format!("({sql}) IS NULL"), 0..sql.len() + 10, &names));
        condition.unwrap_or_default().replace("_rollforward_require('i', ", "(")
    }

    #[test]
    fn what_affinities_settle_needs_no_proof() {
        for sql in [
            "lower(name) COLLATE nocase",
            "name || ':' || id",
            "id * 1.5 + 2",
            "price IS NOT NULL AND t.any NOT NULL",
            "name IN ('a', \"b\", 3) OR NOT id BETWEEN 1 AND 2",
            "CASE name WHEN 'a' THEN any ELSE coalesce(price, 0) END",
            "any > 0.5",
        ] {
            assert_eq!(condition(sql), "", "{sql}");
        }
    }

    #[test]
    fn each_conversion_is_required_to_agree() {
        for (sql, expected) in [
            ("name || price * 2", "('reading a number from', name || price)"),
            ("name || (id * 0.1)", "('making text of', ( id * 0.1 ))"),
            ("name = any + 0", "('reading a number from', any) AND ('making text of', any + 0)"),
            ("price > name", "('applying numeric affinity to', price) AND ('applying numeric affinity to', name)"),
            ("iif(id, round(price, 2), 0)", "CASE WHEN id THEN ('round', price, 2) ELSE 1 END"),
            ("id * 1e-300", "('the number', '1e-300')"),
            ("(id, 1) = (2, 3)", "('the expression', "),
        ] {
            assert!(condition(sql).contains(expected), "{sql}: {}", condition(sql));
        }
    }
}
