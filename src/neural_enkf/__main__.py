from neural_enkf.cli import app

app(prog_name="neural-enkf")
