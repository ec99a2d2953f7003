//! What the user is told about a folder of essence or a movie.

use std::collections::HashSet;

use super::cut::{Cutter, Purpose};
use super::{Essence, Lane, Piece, TrackKind, Unserved};
use crate::tree::{Mark, NodeId, Nodes};

#[derive(Default)]
pub(super) struct Remarks {
    /// Each with whether it is a fault.
    all: Vec<(String, bool)>,
    /// Many clips, or interleaved tracks, have the same things wrong with them.
    said: HashSet<String>,
}

impl Remarks {
    fn add(&mut self, text: String, is_fault: bool) {
        if self.said.insert(text.clone()) {
            self.all.push((text, is_fault));
        }
    }

    pub fn fault(&mut self, text: String) {
        self.add(text, true);
    }

    pub fn warn(&mut self, text: String) {
        self.add(text, false);
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn leave_out(&mut self, why: &Unserved) {
        self.add(format!("{}, so it is left out", why.reason), why.is_damage);
    }

    pub fn on_essence(&mut self, essence: &Essence) {
        essence.warning.iter().for_each(|text| self.warn(text.clone()));
    }

    pub fn on_lane(&mut self, name: &str, lane: &Lane, purpose: Purpose) {
        for piece in &lane.pieces {
            match (piece, lane.kind, purpose) {
                (Piece::Unavailable(_, why), ..) => self.leave_out(why),
                (Piece::Gap(_), TrackKind::Picture, Purpose::Files) => {
                    self.warn(format!("{name} has a gap, for which there are no frames"));
                }
                (Piece::Gap(_), TrackKind::Picture, Purpose::Movie) => {
                    self.warn(format!("{name} has a gap, which is filled by a held frame"));
                }
                (Piece::Gap(_), _, Purpose::Movie) => {
                    self.warn(format!("{name} has a gap, which is filled by silence"));
                }
                (Piece::Gap(_), _, Purpose::Files) => {}
                (Piece::Clip { essence, .. }, ..) => {
                    self.on_essence(essence);
                    if let Some(damage) = &essence.damage {
                        self.fault(format!("{name} is cut from a damaged track file: {damage}"));
                    }
                }
            }
        }
    }

    pub fn on_cut(&mut self, name: &str, cutter: &Cutter<'_>) {
        cutter.faults.iter().for_each(|fault| self.fault(format!("{name}: {fault}")));
        if cutter.has_rough_join {
            self.warn(format!(
                "{name} has a cut far from any IDR picture, where a player may show wrong frames"
            ));
        }
    }

    /// Says it all of `node`. A fault leaves `folder` incomplete.
    pub fn report(self, nodes: &mut Nodes, node: NodeId, folder: NodeId, title: &str) {
        for (text, is_fault) in self.all {
            if is_fault {
                nodes.error(node, format!("{title}: {text}"));
                nodes.mark(folder, Mark::Incomplete);
            } else {
                nodes.warn(node, format!("{title}: {text}"));
            }
        }
    }
}
