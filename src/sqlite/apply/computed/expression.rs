//! An expression of a schema as a tree, as far as it matters for how values are converted.

use std::ops::Range;

use crate::change::Value;
use crate::sqlite::format::layout::affinity;
use crate::sqlite::format::syntax::{self, Kind, Token};

const DEPTH_MAX: usize = 200;

/// How tightly operators bind, as in SQLite's grammar.
mod rank {
    pub const OR: u8 = 1;
    pub const AND: u8 = 2;
    pub const NOT: u8 = 3;
    pub const EQUAL: u8 = 4;
    pub const LESS: u8 = 5;
    pub const BITS: u8 = 6;
    pub const SUM: u8 = 7;
    pub const PRODUCT: u8 = 8;
    pub const CONCAT: u8 = 9;
    pub const COLLATE: u8 = 10;
    pub const UNARY: u8 = 11;
}

#[derive(Debug, PartialEq)]
pub(super) enum Form {
    Literal(Value<'static>),
    /// A number that is no plain integer. Its text is the node's.
    Decimal,
    Blob,
    /// The place of a name among those that the parser was given.
    Column(usize),
    /// Brackets or `COLLATE`, which keep the affinity.
    Same,
    /// A unary plus, which drops it.
    Plus,
    Cast(&'static str),
    Arithmetic,
    /// The first part is compared with each of the others.
    Compare,
    /// `NOT`, `IS TRUE` and `IS FALSE`.
    Truth,
    And,
    Or,
    /// Conditions and results in turn, and perhaps a last result.
    Case,
    /// A function, or an operator that works as one. The name is in lower case.
    Call(String),
    /// Syntax that is not understood. The parts are the columns that it may read.
    Unknown,
}

#[derive(Debug)]
pub(super) struct Node {
    pub(super) form: Form,
    pub(super) parts: Vec<Node>,
    pub(super) span: Range<usize>,
    /// Its text, fit for any statement on the table.
    pub(super) sql: String,
}

impl Node {
    /// Parses `text[span]`, in which `names` are columns.
    pub(super) fn parse(text: &str, span: Range<usize>, names: &[String]) -> Self {
        let tokens = syntax::tokens(&text[span.clone()]);
        let texts = tokens.iter().map(|token| token.text.to_owned()).collect();
        let mut parser = Parser { tokens: &tokens, texts, names, offset: span.start, at: 0, depth: 0 };
        if let Some(node) = parser.expression(0).filter(|_| parser.at == tokens.len()) {
            return node;
        }
        let column = |place| Self { form: Form::Column(place), parts: vec![], span: span.clone(), sql: "NULL".into() };
        let parts = tokens.iter().filter_map(|token| parser.column(token)).map(column).collect();
        Self { form: Form::Unknown, parts, span, sql: parser.texts.join(" ") }
    }

    /// What is inside its brackets and `COLLATE`s.
    pub(super) fn core(&self) -> &Self {
        if self.form == Form::Same { self.parts[0].core() } else { self }
    }

    /// The columns that it names.
    pub(super) fn columns(&self) -> Vec<usize> {
        let mut found: Vec<_> = self.parts.iter().flat_map(Self::columns).collect();
        found.extend(if let Form::Column(place) = self.form { Some(place) } else { None });
        found.sort_unstable();
        found.dedup();
        found
    }
}

struct Parser<'a> {
    tokens: &'a [Token<'a>],
    /// The text of each token. Strings in double quotes, which only a schema may have, get single ones.
    texts: Vec<String>,
    names: &'a [String],
    offset: usize,
    at: usize,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn next(&mut self) -> Option<Token<'a>> {
        self.at += 1;
        self.tokens.get(self.at - 1).copied()
    }

    fn take(&mut self, word: &str) -> bool {
        let is_next = self.tokens.get(self.at).is_some_and(|token| token.is(word));
        self.at += usize::from(is_next);
        is_next
    }

    fn expect(&mut self, word: &str) -> Option<()> {
        self.take(word).then_some(())
    }

    fn column(&self, token: &Token<'_>) -> Option<usize> {
        let name = matches!(token.kind, Kind::Word | Kind::QuotedName).then(|| token.unquoted())?;
        self.names.iter().position(|other| other.eq_ignore_ascii_case(&name))
    }

    /// The node of the tokens since `start`.
    fn node(&self, start: usize, form: Form, parts: Vec<Node>) -> Node {
        let span = syntax::span(&self.tokens[start..self.at]);
        let sql = self.texts[start..self.at].join(" ");
        Node { form, parts, span: span.start + self.offset..span.end + self.offset, sql }
    }

    /// An expression whose operators bind more tightly than `floor`.
    fn expression(&mut self, floor: u8) -> Option<Node> {
        let (start, depth) = (self.at, self.depth);
        self.depth += 1;
        let mut left = (self.depth < DEPTH_MAX).then(|| self.operand())??;
        while let Some(rank) = self.tokens.get(self.at).and_then(rank_of).filter(|rank| *rank > floor) {
            self.depth += 1;
            let mut parts = vec![left];
            let form = self.operation(rank, &mut parts)?;
            left = self.node(start, form, parts);
        }
        self.depth = depth;
        Some(left)
    }

    /// Reads an operator, and adds the operands that follow it.
    fn operation(&mut self, rank: u8, parts: &mut Vec<Node>) -> Option<Form> {
        self.take("NOT");
        let word = self.next()?.text.to_ascii_lowercase();
        match word.as_str() {
            "collate" => return self.next().map(|_| Form::Same),
            "isnull" | "notnull" | "null" => return Some(Form::Compare),
            "in" => {
                self.expect("(")?;
                // The items have no affinity.
                parts.extend(self.arguments()?.into_iter().map(|item| match item.form {
                    Form::Literal(_) => item,
                    _ => Node { form: Form::Plus, span: item.span.clone(), sql: item.sql.clone(), parts: vec![item] },
                }));
                return Some(Form::Compare);
            }
            "is" => {
                self.take("NOT");
                if self.take("DISTINCT") {
                    self.expect("FROM")?;
                }
            }
            _ => {}
        }
        parts.push(self.expression(rank)?);
        let is_boolean = |node: &Node| ["true", "false"].iter().any(|word| node.sql.eq_ignore_ascii_case(word));
        Some(match word.as_str() {
            "or" => Form::Or,
            "and" => Form::And,
            "is" if is_boolean(parts[1].core()) => Form::Truth,
            "between" => {
                self.expect("AND")?;
                parts.push(self.expression(rank)?);
                Form::Compare
            }
            "like" | "glob" | "regexp" | "match" | "||" | "->" | "->>" => {
                if self.take("ESCAPE") {
                    parts.push(self.expression(rank)?);
                }
                Form::Call(word)
            }
            _ if rank <= rank::LESS => Form::Compare,
            _ => Form::Arithmetic,
        })
    }

    /// A list and its closing bracket.
    fn arguments(&mut self) -> Option<Vec<Node>> {
        let mut found = Vec::new();
        while !self.take(")") {
            if !found.is_empty() {
                self.expect(",")?;
            }
            found.push(self.expression(0)?);
        }
        Some(found)
    }

    fn operand(&mut self) -> Option<Node> {
        let (start, mut token) = (self.at, self.next()?);
        let (form, parts) = match token.kind {
            Kind::Number => (token.text.parse().map_or(Form::Decimal, |n| Form::Literal(Value::Integer(n))), vec![]),
            Kind::String => (Form::Literal(Value::Text(token.unquoted().into_bytes().into())), vec![]),
            Kind::Blob => (Form::Blob, vec![]),
            _ if token.is("(") => (Form::Same, self.arguments().filter(|parts| parts.len() == 1)?),
            _ if token.is("+") => (Form::Plus, vec![self.expression(rank::UNARY)?]),
            _ if token.is("-") || token.is("~") => (Form::Arithmetic, vec![self.expression(rank::UNARY)?]),
            Kind::Sign => return None,
            _ if token.is("NOT") => (Form::Truth, vec![self.expression(rank::NOT)?]),
            _ if token.is("NULL") => (Form::Literal(Value::Null), vec![]),
            _ if token.is("CASE") => (Form::Case, self.case()?),
            _ if token.is("CAST") && self.take("(") => self.cast()?,
            _ if self.take("(") => match token.unquoted().to_ascii_lowercase() {
                name if name == "iif" || name == "if" => (Form::Case, self.arguments()?),
                name => (Form::Call(name), self.arguments()?),
            },
            _ => {
                while self.take(".") {
                    token = self.next()?;
                }
                (self.name(&token)?, vec![])
            }
        };
        Some(self.node(start, form, parts))
    }

    fn name(&mut self, token: &Token<'_>) -> Option<Form> {
        match self.column(token) {
            Some(place) => Some(Form::Column(place)),
            None if token.is("TRUE") || token.is("FALSE") => {
                Some(Form::Literal(Value::Integer(token.is("TRUE").into())))
            }
            None if token.text.starts_with('"') => {
                self.texts[self.at - 1] = syntax::literal(&token.unquoted());
                Some(Form::Literal(Value::Text(token.unquoted().into_bytes().into())))
            }
            None => None,
        }
    }

    fn cast(&mut self) -> Option<(Form, Vec<Node>)> {
        let (operand, (), mut declared) = (self.expression(0)?, self.expect("AS")?, String::new());
        while !self.take(")") {
            if self.take("(") {
                self.arguments()?;
            } else {
                declared = format!("{declared} {}", self.next()?.text);
            }
        }
        Some((Form::Cast(if declared.is_empty() { "NUMERIC" } else { affinity(&declared, false) }), vec![operand]))
    }

    /// `CASE a WHEN b` becomes `CASE WHEN a = b`.
    fn case(&mut self) -> Option<Vec<Node>> {
        let (start, mut parts) = (self.at, Vec::new());
        let has_base = !self.tokens.get(start)?.is("WHEN");
        if has_base {
            self.expression(0)?;
        }
        while self.take("WHEN") {
            let mut condition = self.expression(0)?;
            if has_base {
                let resume = std::mem::replace(&mut self.at, start);
                let base = self.expression(0)?;
                self.at = resume;
                let (sql, span) = (format!("({}) = ({})", base.sql, condition.sql), condition.span.clone());
                condition = Node { form: Form::Compare, parts: vec![base, condition], span, sql };
            }
            self.expect("THEN")?;
            parts.extend([condition, self.expression(0)?]);
        }
        if self.take("ELSE") {
            parts.push(self.expression(0)?);
        }
        self.expect("END").map(|()| parts)
    }
}

fn rank_of(token: &Token<'_>) -> Option<u8> {
    Some(match token.text.to_ascii_lowercase().as_str() {
        "or" => rank::OR,
        "and" => rank::AND,
        "=" | "==" | "!=" | "<>" | "is" | "in" | "not" | "between" | "isnull" | "notnull" => rank::EQUAL,
        "like" | "glob" | "regexp" | "match" => rank::EQUAL,
        "<" | "<=" | ">" | ">=" => rank::LESS,
        "&" | "|" | "<<" | ">>" => rank::BITS,
        "+" | "-" => rank::SUM,
        "*" | "/" | "%" => rank::PRODUCT,
        "||" | "->" | "->>" => rank::CONCAT,
        "collate" => rank::COLLATE,
        _ => return None,
    })
}
