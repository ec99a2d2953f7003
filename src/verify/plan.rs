//! Puts work in the order in which it lies on its media, so that each is read once, from front to back.
//!
//! A plan is a queue of stops for each medium. A stop is a file, or a folder with inspections, which
//! comes where the last of what they read ends. An inspection that can be made in passing also
//! *escorts* the files: it is told how far the reader has come, and reads what lies between them.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use super::hashing;
use crate::storage::{Access, Content, Hint, Kind, Medium, Place, Span};
use crate::tree::{Inspection, Mark, NodeId, Tree};

/// Files up to this size can be read whole, one after another, and then hashed together.
const SMALL: u64 = 16 << 20;

/// Whether a file may be hashed together with its neighbours in the queue, and how they are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Company {
    None,
    InTurn,
    /// A block of each at a time, which would make a disk seek.
    Interleaved,
}

#[derive(Clone, Copy)]
pub(crate) struct Stop {
    pub node: NodeId,
    pub company: Company,
}

pub(crate) struct Queue {
    pub medium: Medium,
    pub stops: VecDeque<Stop>,
}

pub(crate) struct Plan {
    pub queues: Vec<Queue>,
    pub escort: Arc<Escort>,
}

/// By the backing and the offset at which each starts to read.
#[derive(Default)]
pub(crate) struct Escort(BTreeMap<(usize, u64), Arc<dyn Inspection>>);

impl Escort {
    /// Is called before a file is read.
    pub fn before(&self, content: &Content, access: Access) {
        content.spans().first().inspect(|span| self.reach(span, span.offset, access));
    }

    pub fn after(&self, content: &Content, access: Access) {
        content.spans().last().inspect(|span| self.reach(span, span.range().end, access));
    }

    fn reach(&self, span: &Span, offset: u64, access: Access) {
        let store = span.store_id();
        if let Some((_, inspection)) = self.0.range((store, 0)..=(store, span.offset)).next_back() {
            inspection.reach(store, offset, access);
        }
    }
}

/// Where a backing comes among the others.
#[derive(Clone, Copy)]
struct Spot {
    place: Place,
    /// Decides where the medium does not: the order of the tree, and then of an object's fragments.
    rank: (usize, usize),
}

#[derive(Default)]
struct Atlas {
    /// For the backings that hold more than one file, or a part of one.
    shared: HashMap<usize, Spot>,
    /// Media that have parts of one file are read as one, so that neither gets two readers.
    merged: HashMap<Medium, Medium>,
}

impl Atlas {
    fn spot(&mut self, span: &Span, number: usize) -> Spot {
        let find = || Spot {
            place: span.backing().map(|it| it.place()).unwrap_or_default(),
            rank: (number, 0),
        };
        match self.shared.get(&span.store_id()) {
            Some(&spot) => spot,
            None if span.is_whole() || span.backing().is_none() => find(),
            None => *self.shared.entry(span.store_id()).or_insert_with(find),
        }
    }

    fn medium(&self, own: Medium) -> Medium {
        std::iter::successors(Some(own), |it| self.merged.get(it).copied()).last().unwrap_or(own)
    }

    /// Notes that a content goes on from each of its backings to the next.
    fn chain(&mut self, content: &Content, number: usize) {
        let mut spans = content.distinct().iter().filter(|span| span.backing().is_some());
        let Some(first) = spans.next() else { return };
        let mut last = self.spot(first, number);
        self.shared.insert(first.store_id(), last);
        for span in spans {
            let mut spot = self.spot(span, number);
            let (a, b) = (self.medium(last.place.medium), self.medium(spot.place.medium));
            if a != b && a.kind.min(b.kind) == Kind::Sequential {
                self.merged.insert(a.max(b), a.min(b));
            }
            spot.place.position = spot.place.position.max(last.place.position);
            spot.rank = (last.rank.0, last.rank.1 + 1);
            self.shared.insert(span.store_id(), spot);
            last = spot;
        }
    }
}

impl Plan {
    /// For all at and below `top`. `may_interleave` unless the user has asked for one file at a time.
    /// This may ask the sources where their files are, and so can block.
    pub fn new(tree: &Tree, top: NodeId, may_interleave: bool) -> Self {
        let (mut atlas, mut escort) = (Atlas::default(), Escort::default());
        let is_wanted = |&node: &NodeId| !tree.is(node, Mark::LeftOut);
        for (folder, inspection) in
            tree.inspections_in(tree.span(top)).iter().filter(|it| is_wanted(&it.0))
        {
            if inspection.is_made_in_passing() {
                atlas.chain(inspection.content(), tree.number(*folder));
                let spans = inspection.content().spans().iter();
                escort
                    .0
                    .extend(spans.map(|span| ((span.store_id(), span.offset), inspection.clone())));
            }
        }
        for (file, content) in tree.files(top).filter(|it| it.1.distinct().len() > 1) {
            atlas.chain(content, tree.number(file));
        }
        announce(tree, top);
        let mut queues = BTreeMap::<_, Vec<_>>::new();
        for node in tree.walk(top).iter().copied().filter(is_wanted) {
            let mut locate = |span: &Span, offset| {
                let Spot { place, rank } = atlas.spot(span, tree.number(node));
                (atlas.medium(place.medium), (place.position, rank, offset))
            };
            let (found, company) = match tree.content(node) {
                Some(content) => {
                    let mut spans = content.spans().iter();
                    let first = spans.find(|it| it.backing().is_some()).or(content.spans().first());
                    let found = first.map(|span| locate(span, span.offset));
                    let suits =
                        tree.is_folder(top) && hashing::gains_by_company(&tree.claims(node));
                    let company = found
                        .filter(|_| suits)
                        .map(|it| company(it.0.kind, content.len(), may_interleave));
                    (found, company.unwrap_or(Company::None))
                }
                None => {
                    let ends = tree
                        .inspections_of(node)
                        .iter()
                        .filter_map(|it| it.1.content().spans().last());
                    (ends.map(|span| locate(span, span.range().end)).max(), Company::None)
                }
            };
            if let Some((medium, order)) = found {
                queues.entry(medium).or_default().push((order, Stop { node, company }));
            }
        }
        let queue = |(medium, mut stops): (Medium, Vec<(_, Stop)>)| {
            stops.sort_by_key(|(order, _)| *order);
            Queue { medium, stops: stops.into_iter().map(|(_, stop)| stop).collect() }
        };
        Self { queues: queues.into_iter().map(queue).collect(), escort: escort.into() }
    }
}

/// Tells each remote source what is to be read of it.
fn announce(tree: &Tree, top: NodeId) {
    let is_whole = tree.walk(top).iter().all(|&node| !tree.is(node, Mark::LeftOut));
    let between = tree.inspections_in(tree.span(top)).iter().map(|it| &it.1);
    let between = between.filter(|it| is_whole && it.is_made_in_passing()).map(|it| it.content());
    let mut all = HashMap::<_, (&Span, Vec<_>)>::new();
    for content in tree.files(top).map(|it| it.1).chain(between).filter(|it| it.is_remote()) {
        for span in content.spans() {
            all.entry(span.store_id()).or_insert((span, Vec::new())).1.push(span.range());
        }
    }
    for (span, ranges) in all.values() {
        span.backing().inspect(|backing| backing.hint(Hint::Planned(ranges)));
    }
}

fn company(kind: Kind, len: u64, may_interleave: bool) -> Company {
    match kind {
        Kind::Remote | Kind::Store => Company::None,
        Kind::Random if may_interleave => Company::Interleaved,
        _ if len <= SMALL => Company::InTurn,
        _ => Company::None,
    }
}
