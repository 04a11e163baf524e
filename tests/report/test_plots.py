import matplotlib as mpl
import pytest
from matplotlib.figure import Figure

from statsmodels_penden._report import get_axes, group_styles, legend, panel_grid, plain_text


def test_the_callers_axes_and_figure_are_used():
    fig = Figure()
    same, ax = get_axes(fig=fig)
    assert same is fig
    assert get_axes(ax) == get_axes(fig=fig) == (fig, ax)
    with pytest.raises(ValueError, match="not in fig"):
        get_axes(ax, Figure())
    with pytest.raises(TypeError, match="Axes"):
        get_axes(fig)


def test_panel_grid_has_no_empty_panel():
    fig, panels = panel_grid(5, fig=Figure())
    assert fig.axes == panels
    assert len(panels) == 5
    with pytest.raises(ValueError, match="2 panel"):
        panel_grid(2, ax=panels[0])


def test_awkward_labels_are_drawn_and_legends_add_up():
    fig, ax = get_axes(fig=Figure())
    ax.plot([0, 1], label="mine")
    legend(ax, ax.plot([1, 0]), ["_low"])
    legend(ax, ax.plot([1, 1]), [r"$\nope{ to $5"], title="$_$")
    ax.set_xlabel(plain_text("$a^^b$"))
    fig.draw_without_rendering()
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts == ["mine", "_low", r"\$\nope{ to \$5"]


@pytest.mark.parametrize("count", [1, 10, 25, 60])
def test_styles_differ(count):
    assert len({str(style) for style in group_styles(count)}) == count


def test_styles_follow_the_users_cycle():
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["red", "blue"])}):
        assert [style["color"] for style in group_styles(3)] == ["red", "blue", "red"]
