"""Train the recognizer with a plain Lightning Trainer, and save it as a model folder.

python examples/plain_trainer.py [points.csv]
"""

import sys

import pandas as pd
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

import cender
from cender import nn

OUT = "out/plain_trainer"

if len(sys.argv) > 1:
    table = sys.argv[1]
else:  # a small simulated worm, with ids in every volume
    table = cender.simulate(out=f"{OUT}/worm", volumes=12, voxel_size=(1, 1, 2)) / "labels.csv"

data = nn.RecognitionDataModule(table)
module = nn.Recognizer(ids=data.ids, loss=nn.MarginLoss(m3=0.1), tracker={"training.copies": 100})

best = ModelCheckpoint(monitor="validation/top1", mode="max")
stop = EarlyStopping(monitor="validation/top1", mode="max", patience=2)
trainer = Trainer(max_epochs=4, callbacks=[best, stop], default_root_dir=OUT)
trainer.fit(module, datamodule=data)

module = nn.Recognizer.load_from_checkpoint(best.best_model_path)
(scores,) = trainer.test(module, datamodule=data, verbose=False)
print(pd.concat(trainer.predict(module, datamodule=data)).head())

module.save_model(f"{OUT}/model", overwrite=True)  # for `model=` of any verb
print(f"Top-1 on volumes that were held out: {scores['test/top1']:.3f}")
