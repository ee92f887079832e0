//! Hit-ratio curves as SVG.

use anyhow::Result;
use plotters::prelude::*;

use crate::output::escaped;

/// Okabe and Ito's colours, which people with colour blindness can tell apart. The yellow is
/// darkened, to show on white.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(150, 150, 150),
    RGBColor(200, 188, 26),
];

/// Hit ratios in percent, over sizes on a logarithmic axis.
#[derive(Debug)]
pub struct Chart<'a> {
    /// Any text.
    pub title: &'a str,
    /// What the sizes count.
    pub unit: &'a str,
    /// Ascending, and above zero.
    pub sizes: &'a [usize],
    /// Each with a name, and a ratio for each size.
    pub curves: &'a [(String, Vec<f64>)],
    /// The ratios that no cache can beat, or none if they are not known.
    pub optimum: &'a [f64],
}

impl Chart<'_> {
    /// The whole document.
    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        let root = SVGBackend::with_string(&mut svg, (760, 440)).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_horizontally(630);
        let sizes: Vec<f64> = self.sizes.iter().map(|&size| size as f64).collect();
        let [first, last] = [sizes.first(), sizes.last()].map(|size| size.copied().unwrap_or(1.0));
        let ratios = self.curves.iter().flat_map(|(_, ratios)| ratios).chain(self.optimum);
        let top = (ratios.copied().fold(0.0, f64::max) / 10.0).floor() * 10.0 + 10.0;
        let title: String = escaped(self.title).chars().take(70).collect();
        let mut chart = ChartBuilder::on(&plot)
            .caption(title, ("sans-serif", 20))
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(50)
            .build_cartesian_2d(
                (first / 1.1..last * 1.1).log_scale().with_key_points(sizes.clone()),
                0.0..top.min(100.0),
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 15))
            .x_desc(self.unit)
            .y_desc("hit ratio, %")
            .x_label_formatter(&|size| format!("{size:.0}"))
            .y_label_formatter(&|ratio| format!("{ratio:.0}"))
            .draw()?;
        let coloured = self.curves.iter().zip(COLOURS.into_iter().cycle());
        let curves = coloured.map(|((name, ratios), colour)| (&**name, &**ratios, colour));
        let curves: Vec<_> = Some(("optimum", self.optimum, BLACK))
            .filter(|_| !self.optimum.is_empty())
            .into_iter()
            .chain(curves)
            .collect();
        for ((name, _, colour), y) in curves.iter().zip((70..).step_by(22)) {
            legend.draw(&PathElement::new([(0, y + 6), (20, y + 6)], colour.stroke_width(3)))?;
            legend.draw(&Text::new(escaped(name), (26, y), ("sans-serif", 16)))?;
        }
        // The first curves are drawn last, and so on top.
        for (_, ratios, colour) in curves.iter().rev() {
            let points = sizes.iter().copied().zip(ratios.iter().copied());
            chart.draw_series(
                LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3),
            )?;
        }
        root.present()?;
        drop(chart);
        drop((plot, legend, root));
        Ok(svg)
    }
}
