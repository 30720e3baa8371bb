//! The Markdown files: their links lead somewhere, and their Rust is compiled.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

/// The pages that `alea-http` includes as doctests.
const COMPILED: [&str; 2] = ["docs/client.md", "docs/embedding.md"];

#[derive(Default)]
struct Page {
    links: Vec<String>,
    anchors: Vec<String>,
    has_rust: bool,
}

impl Page {
    fn read(path: &Path) -> Self {
        let text = fs::read_to_string(path).unwrap();
        let (mut page, mut heading) = (Self::default(), String::new());
        for event in Parser::new_ext(&text, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(dest_url.into_string());
                }
                Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(language))) => {
                    page.has_rust |= language.starts_with("rust");
                }
                Event::Start(Tag::Heading { .. }) => heading.clear(),
                Event::Text(words) | Event::Code(words) => heading.push_str(&words),
                Event::End(TagEnd::Heading(_)) => page.anchors.push(anchor(&heading)),
                _ => {}
            }
        }
        page
    }
}

/// The name that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let is_dropped = |it: char| !it.is_alphanumeric() && !" -_".contains(it);
    let words = heading.to_lowercase().replace(is_dropped, "");
    words.replace(' ', "-")
}

fn root() -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    root.canonicalize().unwrap()
}

fn pages() -> HashMap<PathBuf, Page> {
    let (mut pages, mut directories) = (HashMap::new(), vec![root()]);
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with('.') || name == "target" || name == "node_modules" {
                continue;
            }
            if entry.file_type().unwrap().is_dir() {
                directories.push(entry.path());
            } else if name.ends_with(".md") {
                pages.insert(entry.path(), Page::read(&entry.path()));
            }
        }
    }
    assert!(pages.contains_key(&root().join("README.md")));
    pages
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let pages = pages();
    let resolves = |from: &Path, link: &str| {
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let target = match file {
            "" => Ok(from.to_owned()),
            _ => from.with_file_name(file).canonicalize(),
        };
        let has_anchor = |page: &Page| page.anchors.iter().any(|it| it == anchor);
        target.is_ok_and(|it| anchor.is_empty() || pages.get(&it).is_some_and(has_anchor))
    };
    let mut broken = Vec::new();
    for (path, page) in &pages {
        for link in &page.links {
            if !link.contains("://") && !resolves(path, link) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
}

#[test]
fn every_page_with_rust_is_among_the_doctests() {
    for (path, page) in pages() {
        assert!(
            !page.has_rust || COMPILED.iter().any(|it| path == root().join(it)),
            "include {} in the module `manual` of alea-http, and list it here",
            path.display()
        );
    }
}
