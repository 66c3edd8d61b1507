//! An XML tree that can be edited and written back with everything that was in it.

use std::fmt::Write;
use std::sync::Arc;

use crate::diagnostic::{Code, Diagnostic, Location};

/// Further into a line than this, columns count bytes, so that a file of one line is still read in linear time.
const LONGEST_MEASURED_LINE: usize = 2000;
const MAX_NESTING: usize = 200;
const MAX_ENTITY_BYTES: usize = 256 << 20;
/// The most references that the parser follows from one entity.
const REFERENCES_PER_ENTITY: usize = 255;

/// An XML element, with all that is inside it.
#[derive(Clone, Debug, Default)]
pub struct Element {
    /// The element's name, with its namespace prefix if it has one.
    pub name: String,
    /// The name and the value of each attribute, in order.
    pub attributes: Vec<(String, String)>,
    /// The elements, texts and comments inside the element, in order.
    pub children: Vec<Node>,
    /// For a document's root: the DOCTYPE and the comments before it, as they are written.
    pub prolog: String,
    /// Where the element's opening tag stands.
    pub at: Location,
}

/// One child of an element.
#[derive(Clone, Debug)]
pub enum Node {
    /// A child element.
    Element(Element),
    /// A text or a CDATA section.
    Text(Text),
    /// A comment, without its delimiters.
    Comment(String),
}

/// The text inside an element, with its place in the file.
#[derive(Clone, Debug, Default)]
pub struct Text {
    /// The text, with its entities resolved.
    pub content: String,
    /// The line on which the first character stands.
    pub line: u32,
    /// The column in which the first character stands, counted from 1.
    pub column: u32,
}

impl Element {
    /// Makes an element without attributes or children.
    pub fn new(name: &str) -> Element {
        Element { name: name.to_owned(), ..Element::default() }
    }

    /// Parses a document, and returns its root. No DTD or external entity is read.
    pub fn parse(text: &str, file: &Arc<str>) -> Result<Element, Diagnostic> {
        let at = |line| Location::line(file, line);
        let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
        let body = text.trim_start();
        let line = |offset: usize| breaks.partition_point(|at| *at < offset + text.len() - body.len()) as u32 + 1;
        if let Some((offset, message)) = beyond_limits(body) {
            return Err(Diagnostic::new(Code::Limit, &at(line(offset)), message));
        }
        let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
        let document = roxmltree::Document::parse_with_options(body, options).map_err(|error| {
            use roxmltree::Error::{NoRootNode, UnclosedRootNode, UnexpectedEndOfStream};
            let line = match error {
                UnclosedRootNode | UnexpectedEndOfStream => line(body.trim_end().len()),
                _ => line(0) + error.pos().row - 1,
            };
            let cause = match error {
                NoRootNode if body.is_empty() => "the file is empty".to_owned(),
                _ => error.to_string().replace(&format!(" at {}", error.pos()), ""),
            };
            Diagnostic::new(Code::MalformedXml, &at(line), format!("this is not well-formed XML: {cause}"))
        })?;
        let root = document.root_element();
        let head = &body[..root.range().start];
        let prolog = head
            .strip_prefix("<?xml")
            .and_then(|rest| rest.split_once("?>"))
            .map_or(head, |(_, rest)| rest)
            .trim()
            .to_owned();
        let locate = |offset: usize| {
            let line = line(offset);
            let (start, offset) =
                (line.checked_sub(2).map_or(0, |at| breaks[at as usize] + 1), offset + text.len() - body.len());
            let before = if offset - start > LONGEST_MEASURED_LINE {
                offset - start
            } else {
                text[start..offset].chars().count()
            };
            (line, before as u32 + 1)
        };
        Ok(Element { prolog, ..convert(root, None, file, &locate) })
    }

    /// The value of the attribute of this name, in any letter case.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    /// An attribute without stray spaces, unless it is missing or blank.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attribute(name).map(str::trim).filter(|value| !value.is_empty())
    }

    /// Sets an attribute, which is added if it is missing.
    pub fn set(&mut self, name: &str, value: impl Into<String>) {
        match self.attributes.iter_mut().find(|(key, _)| key.eq_ignore_ascii_case(name)) {
            Some((_, old)) => *old = value.into(),
            None => self.attributes.push((name.to_owned(), value.into())),
        }
    }

    /// Returns the element with an attribute set.
    pub fn with(mut self, name: &str, value: impl Into<String>) -> Element {
        self.set(name, value);
        self
    }

    /// Returns the element with these children added at its end.
    pub fn with_children(mut self, children: impl IntoIterator<Item = Element>) -> Element {
        self.children.extend(children.into_iter().map(Node::Element));
        self
    }

    /// Whether the element has this name, in any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// The child elements, without texts and comments.
    pub fn elements(&self) -> impl Iterator<Item = &Element> {
        self.children.iter().filter_map(|node| if let Node::Element(element) = node { Some(element) } else { None })
    }

    /// The child elements, for editing.
    pub fn elements_mut(&mut self) -> impl Iterator<Item = &mut Element> {
        self.children.iter_mut().filter_map(|node| if let Node::Element(element) = node { Some(element) } else { None })
    }

    /// The child elements of this name, in any letter case.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.elements().filter(move |element| element.is(name))
    }

    /// The first child element of this name, in any letter case.
    pub fn child(&self, name: &str) -> Option<&Element> {
        self.elements().find(|element| element.is(name))
    }

    /// Adds `child` before the first element with one of the names in `before`, or else at the end.
    pub fn insert(&mut self, child: Element, before: &[&str]) {
        let later = |node: &Node| matches!(node, Node::Element(element) if before.iter().any(|name| element.is(name)));
        let position = self.children.iter().position(later).unwrap_or(self.children.len());
        self.children.insert(position, Node::Element(child));
    }

    /// Takes out the first child element that is wanted.
    pub fn remove(&mut self, wanted: impl Fn(&Element) -> bool) -> Option<Node> {
        let at = self.children.iter().position(|node| matches!(node, Node::Element(element) if wanted(element)))?;
        Some(self.children.remove(at))
    }

    /// Adds `child` to the list named `list`, which is made first if it is missing.
    pub fn insert_in(&mut self, list: &str, child: Element, before: &[&str]) {
        let existing = self.elements_mut().find(|element| element.is(list));
        match existing {
            Some(list) => list.insert(child, &[]),
            None => self.insert(Element::new(list).with_children([child]), before),
        }
    }

    /// The value of the `<Attribute>` child with this name, which may be qualified.
    pub fn setting(&self, name: &str) -> Option<&str> {
        let named = |attribute: &&Element| {
            attribute
                .get("Name")
                .and_then(|qualified| qualified.rsplit([':', '.']).next())
                .is_some_and(|last_part| last_part.eq_ignore_ascii_case(name))
        };
        self.all("Attribute").find(named)?.get("Value")
    }

    /// The element's own text.
    pub fn text(&self) -> Option<&Text> {
        self.children.iter().find_map(|node| if let Node::Text(text) = node { Some(text) } else { None })
    }

    /// A whole file with this element as its root.
    pub fn document(&self) -> String {
        let mut text = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
        if !self.prolog.is_empty() {
            text = text + &self.prolog + "\n";
        }
        self.write(&mut text, 0);
        text + "\n"
    }

    fn write(&self, out: &mut String, depth: usize) {
        *out += "<";
        *out += &self.name;
        for (name, value) in &self.attributes {
            let _ = write!(out, " {name}=\"{}\"", escape(value));
        }
        if self.children.is_empty() {
            return *out += "/>";
        }
        *out += ">";
        let indent = |depth| if self.text().is_some() { String::new() } else { format!("\n{}", "\t".repeat(depth)) };
        let inner = indent(depth + 1);
        for child in &self.children {
            *out += &inner;
            match child {
                Node::Element(element) => element.write(out, depth + 1),
                Node::Text(Text { content, .. }) if content.contains("]]>") || content.contains('\r') => {
                    *out += &escape(content)
                }
                Node::Text(Text { content, .. }) => *out += &format!("<![CDATA[{content}]]>"),
                Node::Comment(comment) => *out += &format!("<!--{comment}-->"),
            }
        }
        let _ = write!(out, "{}</{}>", indent(depth), self.name);
    }
}

/// Text as it must stand in an attribute's value.
pub fn escape(value: &str) -> String {
    let mut escaped = String::with_capacity(value.len());
    for c in value.chars() {
        match c {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\n' | '\r' | '\t' => escaped += &format!("&#{};", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// Looks for what would exhaust the stack or the memory, before the parser meets it.
fn beyond_limits(text: &str) -> Option<(usize, String)> {
    let (mut depth, mut at, mut entity_bytes) = (0usize, 0, 0);
    while let Some(open) = text[at..].find('<').map(|found| at + found) {
        let tag = &text[open..];
        let closer =
            [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")].into_iter().find(|pair| tag.starts_with(pair.0));
        let length = match closer {
            Some((_, closer)) => tag.find(closer)?,
            None => {
                let mut quote = None;
                tag.bytes().position(|byte| {
                    match quote {
                        None if byte == b'"' || byte == b'\'' => quote = Some(byte),
                        Some(opened) if opened == byte => quote = None,
                        _ => {}
                    }
                    quote.is_none() && (byte == b'>' || byte == b'[')
                })?
            }
        };
        if tag.starts_with("<!ENTITY") {
            entity_bytes += length;
            if tag[1..length].contains('<') {
                return Some((open, "an entity that holds elements is not read".to_owned()));
            }
        } else if tag.starts_with("</") {
            depth = depth.saturating_sub(1);
        } else if closer.is_none() && !tag.starts_with("<!") && !tag[..length].ends_with('/') {
            depth += 1;
        }
        if depth > MAX_NESTING {
            return Some((open, format!("elements nest more than {MAX_NESTING} deep")));
        }
        at = open + length.max(1);
    }
    let expansion = entity_bytes.saturating_mul(REFERENCES_PER_ENTITY).saturating_mul(text.matches('&').count());
    (expansion > MAX_ENTITY_BYTES).then(|| (0, "this file's entities could expand to more than 256 MiB".to_owned()))
}

fn convert(
    node: roxmltree::Node,
    parent: Option<roxmltree::Node>,
    file: &Arc<str>,
    locate: &dyn Fn(usize) -> (u32, u32),
) -> Element {
    let (source, (line, column)) = (node.document().input_text(), locate(node.range().start));
    let opening_tag = source[node.range()].chars().take_while(|c| !matches!(c, '>' | '\n')).count() as u32 + 1;
    let qualified = |namespace: Option<&str>, name: &str| match namespace.and_then(|uri| node.lookup_prefix(uri)) {
        Some(prefix) => format!("{prefix}:{name}"),
        None => name.to_owned(),
    };
    let declared = node
        .namespaces()
        .filter(|namespace| !parent.is_some_and(|parent| parent.namespaces().any(|n| n == *namespace)));
    let declared = declared.map(|namespace| {
        (namespace.name().map_or("xmlns".into(), |name| format!("xmlns:{name}")), namespace.uri().into())
    });
    let attributes = node
        .attributes()
        .map(|attribute| (qualified(attribute.namespace(), attribute.name()), attribute.value().to_owned()));
    let children = node.children().filter_map(|child| match child.text() {
        _ if child.is_element() => Some(Node::Element(convert(child, Some(node), file, locate))),
        Some(comment) if child.is_comment() => Some(Node::Comment(comment.to_owned())),
        Some(text) if !text.trim().is_empty() => {
            let (line, column) = locate(child.range().start);
            let opener = if source[child.range()].starts_with("<![CDATA[") { "<![CDATA[".len() } else { 0 };
            Some(Node::Text(Text { content: text.to_owned(), line, column: column + opener as u32 }))
        }
        _ => None,
    });
    Element {
        name: qualified(node.tag_name().namespace(), node.tag_name().name()),
        attributes: declared.chain(attributes).collect(),
        children: children.collect(),
        prolog: String::new(),
        at: Location { file: file.clone(), line, columns: Some((column, column + opening_tag)) },
    }
}

/// A request in which each `&` that begins no reference is escaped. 4diac IDE sends those as they are.
pub fn with_ampersands_escaped(text: &str) -> String {
    let is_reference = |rest: &str| {
        let name = rest.split_once(';').map_or("", |(name, _)| name);
        let number = name.strip_prefix('#').map(|digits| digits.strip_prefix('x').unwrap_or(digits));
        ["amp", "lt", "gt", "apos", "quot"].contains(&name)
            || number.is_some_and(|digits| !digits.is_empty() && digits.chars().all(|c| c.is_ascii_hexdigit()))
    };
    let (head, code) = text.split_at(text.find("<![CDATA[").unwrap_or(text.len()));
    let mut parts = head.split('&');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |done, part| done + if is_reference(part) { "&" } else { "&amp;" } + part) + code
}
