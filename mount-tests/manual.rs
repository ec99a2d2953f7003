//! Holds the README and the docs to the code.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use crate::run;
use crate::support::*;

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(project().join(path)).unwrap()
}

/// The Rust files below a folder, each with its path there.
fn sources(folder: &str) -> Vec<(String, String)> {
    let paths = snapshot(project().join(folder)).into_keys().filter(|path| path.ends_with(".rs"));
    paths.map(|path| (path.clone(), text(Path::new(folder).join(path)))).collect()
}

#[test]
fn readme_examples_print_what_the_readme_shows() {
    let (dir, readme) = (scratch(), text("README.md"));
    let samples = sample_packages(dir.path());
    let _guard = Unmounter(samples.join("film"));
    let blocks = readme.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let transcript = format!("\n{}", blocks.collect::<String>());
    let examples: Vec<_> = transcript.split("\n$ ").skip(1).collect();
    assert!(examples.len() > 5);
    for example in examples {
        let (command, shown) = example.split_once('\n').unwrap_or((example, ""));
        let script = format!("PATH=${{REELFS%/*}}:$PATH; cd $1; exec 2>&1; {command}");
        assert_eq!(
            run(&mut shell(&script, &[&samples])).out.trim_end(),
            shown.trim_end(),
            "{command}"
        );
    }
}

#[test]
fn every_statement_of_the_semantics_names_a_test() {
    let (semantics, tests) = (text("docs/semantics.md"), sources("mount-tests"));
    let rows =
        semantics.lines().filter(|line| line.starts_with("| ") && !line.ends_with("| test |"));
    let names: Vec<_> = rows.map(|row| row.rsplit('`').nth(1).expect(row)).collect();
    assert!(!names.is_empty());
    for name in names {
        assert!(tests.iter().any(|(_, code)| code.contains(&format!("fn {name}("))), "{name}");
    }
}

#[test]
fn links_between_pages_lead_somewhere() {
    let pages = children(project().join("docs")).into_iter().chain([project().join("README.md")]);
    for page in pages.filter(|page| page.extension().is_some_and(|it| it == "md")) {
        for link in text(&page).split("](").skip(1).filter(|link| !link.starts_with("http")) {
            let target = link.split([')', '#']).next().unwrap();
            run!("test", "-e", page.parent().unwrap().join(target)).ok();
        }
    }
}

#[test]
fn modules_import_only_from_the_layers_below_them() {
    let architecture = text("docs/architecture.md");
    let table = architecture.split("| in `src/` |").nth(1).unwrap().split("\n\n").next().unwrap();
    let layer = |name: &str| {
        table.lines().position(|row| row.split('|').nth(1).unwrap().contains(&format!("`{name}`")))
    };
    for (path, code) in sources("src") {
        let module = path.split(['/', '.']).next().unwrap();
        let Some(own) = layer(module) else {
            assert!(["lib", "main", "fuzz"].contains(&module), "{module} is in no layer");
            continue;
        };
        let product = code.split("#[cfg(test)]").next().unwrap();
        for import in product.split("crate::").skip(1) {
            let name = import.split(|it: char| !it.is_alphanumeric()).next().unwrap();
            assert!(layer(name).is_some_and(|other| other >= own), "{path} imports {name}");
        }
    }
}

/// The paths that a `use` tree names, such as `a::b` and `a::c` for `a::{b, c}`.
fn used_paths(tree: &str) -> Vec<String> {
    let (start, names) = tree.split_once('{').unwrap_or(("", tree));
    let names = names.split([',', '}']).map(str::trim).filter(|name| !name.is_empty());
    names.map(|name| format!("{start}{name}")).collect()
}

#[test]
fn no_files_import_each_other() {
    let module = |path: &str| format!("crate::{}", path.trim_end_matches(".rs").replace('/', "::"));
    let files: BTreeMap<_, _> =
        sources("src").into_iter().map(|it| (module(&it.0), it.1)).collect();
    let parent = |path: &str| path.rsplit_once("::").map_or("", |it| it.0).to_owned();
    let imports = |own: &str| -> Vec<String> {
        let lines = files[own]
            .split("#[cfg(test)]\nmod")
            .next()
            .unwrap()
            .replace("\npub(crate) use", "\nuse");
        let trees = lines.split("\nuse ").skip(1).map(|rest| rest.split(';').next().unwrap());
        let absolute = |path: String| match path.split_once("::") {
            Some(("crate", _)) => path,
            Some(("super", rest)) => format!("{}::{rest}", parent(own)),
            _ => format!("{own}::{path}"),
        };
        trees.flat_map(used_paths).map(absolute).collect()
    };
    // The file that defines an item, past any module that only passes it on.
    let home = |mut path: String| loop {
        let holder = parent(&path);
        if files.contains_key(&path) || !files.contains_key(&holder) {
            return path;
        }
        let ending = &path[holder.len()..];
        match imports(&holder).into_iter().find(|it| it.ends_with(ending)) {
            Some(origin) => path = origin,
            None => return holder,
        }
    };
    // A module's own parts may use what it defines.
    let needs = |own: &String| -> Vec<_> {
        let homes = imports(own).into_iter().map(home).filter(|it| files.contains_key(it));
        homes.filter(|it| it != own && !own.starts_with(&format!("{it}::"))).collect()
    };
    let mut left: BTreeMap<_, _> = files.keys().map(|own| (own.clone(), needs(own))).collect();
    assert!(left["crate::discover::explore"].contains(&"crate::tree::node".into()));
    while let Some(free) = left.iter().find(|(own, needs)| {
        needs.iter().all(|it| !left.contains_key(it)) || left.values().all(|it| !it.contains(own))
    }) {
        left.remove(&free.0.clone());
    }
    assert!(left.is_empty(), "there is a cycle among {:?}", left.keys());
}

#[test]
fn discover_names_no_format() {
    for (path, code) in sources("src").iter().filter(|it| it.0.starts_with("discover")) {
        for import in code.split("format::").skip(1) {
            assert!(import.starts_with("opening::") || import.starts_with("FORMATS"), "{path}");
        }
    }
}
